"""A PyTorch optimizer with nothing to tune, built on trust-region Newton-CG."""

from .closures.chunked import chunked
from .functional import certify, minimize, scipy_method
from .least_squares.terms import LeastSquares, Term
from .optimizer import TRNCG
from .report import Report, Status
from .uncertainty.covariance import covariance

__all__ = [
    "TRNCG",
    "LeastSquares",
    "Report",
    "Status",
    "Term",
    "certify",
    "chunked",
    "covariance",
    "minimize",
    "scipy_method",
]

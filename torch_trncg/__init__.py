"""Trust-region Newton-CG for PyTorch: a faster LBFGS that says why it stopped."""

from .closures.chunked import chunked
from .functional import certify, minimize, scipy_method
from .optimizer import TRNCG
from .report import Report, Status

__all__ = ["TRNCG", "Report", "Status", "certify", "chunked", "minimize", "scipy_method"]

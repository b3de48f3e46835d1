"""The ways to propose the next point. base.py has their protocol."""

from dataclasses import dataclass, field

from .kronecker_quasi_newton import KroneckerQuasiNewton
from .levenberg_marquardt import LevenbergMarquardt
from .newton import ExactNewton, TruncatedNewton
from .quasi_newton import QuasiNewton


@dataclass
class Steps:
    """The steps, in order of preference. To add a step, add its line here."""

    levenberg_marquardt: LevenbergMarquardt = field(default_factory=LevenbergMarquardt)
    exact_newton: ExactNewton = field(default_factory=ExactNewton)
    kronecker_quasi_newton: KroneckerQuasiNewton = field(default_factory=KroneckerQuasiNewton)
    quasi_newton: QuasiNewton = field(default_factory=QuasiNewton)
    truncated_newton: TruncatedNewton = field(default_factory=TruncatedNewton)

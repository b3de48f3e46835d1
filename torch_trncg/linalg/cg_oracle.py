"""The oracle by CG on (H + ½εI)s = b, b random: Theorem 1 of Royer, O'Neill and Wright (2020)."""

import math

from torch import Tensor

from .eigen_oracle import Answer, Finding, Query
from .lanczos import Tridiagonal
from .vectors import Product, dot, norm


def cg_oracle(product: Product, start: Tensor, query: Query) -> Answer:
    """Find a unit v with vᵀHv ≤ -ε/2, or certify H ⪰ -εI, in O(n) memory."""
    n, shift = len(start), query.epsilon / 2
    # While every pᵀHp is positive, CG cannot shrink the residual's part along an eigenvector below
    # -ε/2, and a random b has this much along it except with the allowed probability. Without
    # reorthogonalisation this test, and not n iterations, shows that the space is exhausted.
    solved = query.failure_probability / (2 * math.sqrt(n))
    r, p, rr = start, start, 1.0
    matrix, count, carried = Tridiagonal(), math.inf, 0.0
    for j in range(1, query.budget + 1):
        Hp = product(p).add(p, alpha=shift)
        pHp = dot(p, Hp)
        if pHp <= 0:
            return Answer(Finding.NEGATIVE_CURVATURE, pHp / dot(p, p) - shift, p / norm(p))
        alpha = rr / pHp
        r = r.sub(Hp, alpha=alpha)
        beta = dot(r, r) / rr
        p, rr = r.add(p, alpha=beta), beta * rr
        # CG's coefficients give the Lanczos matrix, and so the estimates of λ_min and M.
        matrix.diagonal.append(1 / alpha + carried - shift)
        matrix.off_diagonal.append(math.sqrt(beta) / alpha)
        carried = beta / alpha
        if j == query.warm_up_count(n):
            count = query.proven_count(n, 2 * matrix.norm())
        if j >= count or math.sqrt(rr) <= solved:
            return Answer.none_found(query, matrix.smallest(), matrix.norm())
    return Answer(Finding.OUT_OF_BUDGET, matrix.smallest())

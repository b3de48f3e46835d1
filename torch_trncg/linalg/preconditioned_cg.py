"""Preconditioned CG with the truncation rule of Nash and Sofer (1990)."""

import torch
from torch import Tensor

from .krylov_path import Exit, KrylovPath, Leg, Solution
from .vectors import Product, dot


def preconditioned_cg(
    product: Product,
    precondition: Product,
    g: Tensor,
    *,
    progress_tol: float,
    limit: int,
    path: KrylovPath,
) -> tuple[Solution, int]:
    """Minimise gᵀs + ½sᵀAs for a positive definite A. Also returns the number of products.

    It stops once an iteration gains less than `progress_tol` times the mean gain so far.
    """
    y, r, model = torch.zeros_like(g), g, 0.0
    p, rz = torch.zeros_like(g), 1.0
    for j in range(1, limit + 1):
        z = precondition(r)
        rz, rz_previous = dot(r, z), rz
        if not rz > 0:
            return Solution(y, model, Exit.INT_RES), j - 1
        p = p * (rz / rz_previous) - z if j > 1 else -z
        Ap = product(p)
        pAp = dot(p, Ap)
        if not 0 < pAp < torch.inf:
            return Solution(y, model, Exit.INT_RES), j
        path.record(leg := Leg(p, -rz, pAp, rz / pAp))
        gain = leg.change(leg.length)
        y, r, model = y.add(p, alpha=leg.length), r.add(Ap, alpha=leg.length), model + gain
        if j * gain > progress_tol * model:
            return Solution(y, model, Exit.INT_RES), j
    return Solution(y, model, Exit.INT_MAX), limit

"""Preconditioned CG, deflated as by Saad, Yeung, Erhel and Guyomarc'h (2000)."""

from collections.abc import Sequence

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
    hints: Sequence[Tensor] = (),
) -> tuple[Solution, int]:
    """Minimise gᵀs + ½sᵀAs for a positive definite A. Also returns the number of CG iterations.

    It goes along the hints first, and keeps every later direction conjugate to them. By the rule of
    Nash and Sofer (1990), it stops once an iteration gains less than `progress_tol` times the mean
    gain so far.
    """
    y, r, model = torch.zeros_like(g), g, 0.0
    # Each hint, and its image under A over its curvature.
    deflated: list[tuple[Tensor, Tensor]] = []

    def conjugate(z: Tensor) -> Tensor:
        for hint, image in deflated:
            z = z.add(hint, alpha=-dot(image, z))
        return z

    def advance(p: Tensor, slope: float) -> Tensor | None:
        nonlocal y, r, model
        Ap = product(p)
        if not 0 < (pAp := dot(p, Ap)) < torch.inf:
            return None
        path.record(leg := Leg(p, slope, pAp, -slope / pAp))
        y, r = y.add(p, alpha=leg.length), r.add(Ap, alpha=leg.length)
        model += leg.change(leg.length)
        return Ap.div_(pAp)

    for hint in hints:
        p = conjugate(hint)
        slope = dot(r, p)
        p = -p if slope > 0 else p
        if (image := advance(p, -abs(slope))) is not None:
            deflated.append((p, image))

    p, rz = torch.zeros_like(g), 1.0
    for j in range(1, limit + 1):
        z = conjugate(precondition(r))
        rz, rz_previous, before = dot(r, z), rz, model
        if not rz > 0:
            return Solution(y, model, Exit.INT_RES), j - 1
        p = p * (rz / rz_previous) - z if j > 1 else -z
        if advance(p, -rz) is None or j * (model - before) > progress_tol * model:
            return Solution(y, model, Exit.INT_RES), j
    return Solution(y, model, Exit.INT_MAX), limit

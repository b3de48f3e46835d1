"""Preconditioned CG, deflated as by Saad, Yeung, Erhel and Guyomarc'h (2000)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .krylov_path import Exit, KrylovPath, Segment, Solution
from .vectors import Product, inner, read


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
            z = z.addcmul(hint, inner(image, z), value=-1)
        return z

    def advance(p: Tensor, descent: Tensor) -> Tensor | None:
        """Move to the model's minimum along p. It holds the iteration's one read of the device."""
        nonlocal y, r, model
        Ap = product(p)
        fall, pAp = read(descent, inner(p, Ap))
        if not (0 < pAp < torch.inf and fall >= 0):
            return None
        path.record(segment := Segment(p, -fall, pAp, fall / pAp))
        y, r = y.add(p, alpha=segment.length), r.add(Ap, alpha=segment.length)
        model += segment.change(segment.length)
        return Ap.div_(pAp)

    for hint in hints:
        p = conjugate(hint)
        slope = inner(r, p)
        p = torch.where(slope > 0, -p, p)
        if (image := advance(p, slope.abs())) is not None:
            deflated.append((p, image))

    p, rz = g, g.new_ones(())
    for j in range(1, limit + 1):
        z = conjugate(precondition(r))
        rz, rz_previous, before = inner(r, z), rz, model
        p = p * (rz / rz_previous) - z if j > 1 else -z
        if advance(p, rz) is None or j * (before - model) <= progress_tol * -model:
            return Solution(y, model, Exit.INT_RES), j
    return Solution(y, model, Exit.INT_MAX), limit

"""Migrations from the earlier formats, on plain dictionaries."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.lbfgs import History
from ..stochastic.arrays import Array, arrays_of, real
from ..stochastic.guard import LIMIT
from ..stochastic.step import Progress

Saved = dict[str, Any]

# Format 3's digest of its fields, and the entries after which it began a new group of tensors.
_SCHEMA_3, _GROUP_3 = 1833250126, 2**19


def _from_1(old: Saved) -> Saved:
    """Format 1 as format 2. Fields that its first files lack take their defaults."""
    method, counts = old["method"], old["counts"]
    account, units = method.get("ledger", {}), method.get("units", {})
    total = account.get("spent", float(counts["grad_evals"] + counts["hvps"]))
    gradient = _taken(account.get("price", {}), "flops nodes layered entries", fused_share="plain")
    current = old["current"]
    return {
        **_taken(old, "status detail changes counts", checks="audit"),
        "current": current and _taken(current, "x value grad_norm fused bounds", gradient="slope"),
        "work": {"total": total, "gradient": gradient},
        "method": {
            **_taken(method, "start_norm draws region findings curvature curvature_note"),
            **_taken(units, "start", start_value="level"),
        },
        "auto": _auto_from_1(method, current and current["x"]),
        "lbfgs": _lbfgs_from_1(old.get("pace", {}), total),
    }


def _auto_from_1(method: Saved, x: Any) -> Saved:
    old, curvature = method["gauss_newton"], method["curvature"]
    factors = _taken(old["factors"], "key factors ages moments")
    secant, region = method["secant"], {"region": method["newton_region"]}
    pairs = _taken(secant, "steps changes triangle")
    if pairs.get("triangle") is None:
        # Single pairs were kept in float64, whatever the parameters' dtype.
        pairs = vars(History.of(*([v.to(x) for v in pairs[side]] for side in ("steps", "changes"))))
    descent = {"descent": _taken(secant, "length", clamped="held"), "pairs": pairs}
    solvers = {
        "cg": _taken(old, "last_steps", iterations="recent_products"),
        "direct": {"sketch": _taken(old, "rank")},
        "uses_direct": old["dense"],
    }
    steps = {
        "levenberg_marquardt": {
            **{name: old.get(name) or 0.0 for name in ("damping", "scale", "corrections")},
            **_taken(old["factors"], "stretched"),
            "factors": factors,
            "solvers": solvers,
        },
        "exact_newton": region,
        "truncated_newton": region,
    }
    if curvature == "quasi-newton (kronecker)":
        steps[current := "kronecker_quasi_newton"] = {**descent, "factors": factors}
    else:
        steps["quasi_newton"] = {**descent, "matrix": secant["inverse"]}
        current = "quasi_newton"
    # With no preferred step, the selection starts again from the first that is available.
    won_a_trial = curvature.startswith("quasi-newton") and not method.get("unreadable")
    preferred = "levenberg_marquardt" if won_a_trial else ""
    return {
        "selection": {"steps": steps, "current": current, "preferred": preferred},
        "reader": _taken(method, "", has_read="reads", note="unreadable", retry_at="reread_at"),
        "annealing": _taken(
            method["annealing"], "fraction count total squares last_mean", slopes="opposition"
        ),
        "safeguard_due": method["hand_over"],
    }


def _lbfgs_from_1(old: Saved, total: float) -> Saved:
    started_at, met_at = total - old.get("work", 0.0), old.get("met_at")
    return {
        **_taken(old, "met_value tolerances idle", unused="credit"),
        "started_at": started_at,
        "met_at": None if met_at is None else started_at + met_at,
    }


def _from_2(old: Saved) -> Saved:
    """Format 2 as today's fields. Terms draw new rows, and the classifiers' step is dropped."""
    new = {name: old[name] for name in old.keys() - {"sample", "review_at", "loss_on_all_rows"}}
    auto, selection = old["auto"], old["auto"]["selection"]
    steps = {name: step for name, step in selection["steps"].items() if name != "stochastic"}
    own = steps["levenberg_marquardt"]
    steps["levenberg_marquardt"] = {
        **own,
        "solvers": _taken(own["solvers"], "cg direct uses_direct"),
    }
    reader = {name: value for name, value in auto["reader"].items() if name != "classifies"}
    new["auto"] = {**auto, "selection": {**selection, "steps": steps}, "reader": reader}
    if (sample := old.get("sample")) and sample["terms"]:
        kept = "name size cost share factor count"
        terms = [{**_taken(term, kept), "has_trace": True} for term in sample["terms"]]
        new["sample"] = {**_taken(sample, "is_whole is_balanced trend"), "terms": terms}
    if (loss := old.get("loss_on_all_rows")) is not None:
        new["shown"] = {**_taken(old["current"], "x grad_norm"), "value": loss}
    return new


def _from_3(saved: Saved) -> Saved:
    """Format 3 as today's fields, and its stochastic state. It had a report, and a cache."""
    report, cache = dict(saved["state"]), saved.get("cache")
    checks = {"warned": report.pop("warned")}
    if not cache or cache["schema"] != _SCHEMA_3:
        counts = _taken(report, "iterations closure_evals grad_evals hvps oracle_calls")
        return {
            **_taken(report, "status"),
            "counts": counts,
            "checks": checks,
            "loaded_report": report,
        }
    new = dict(cache["fields"])
    if not (old := new["stochastic"]):
        return new
    if new["sample"]["terms"]:
        new["contest"] = {**new["contest"], "batches": old["batches"], "keeps_iterate": True}
    elif new["shown"] and new["contest"]["stochastic_leads"]:
        shown = _taken(new["shown"], "grad_norm", loss="value")
        calling = _taken(old["learnt"], "differentiates")
        new["batches"] = {"is_on": True, "has_changed": True, **shown, **calling}
        new.update(shown=None, current=None, contest={})
    return new


def states_from_3(old: Saved, parameters: Sequence[Tensor]) -> tuple[dict[Tensor, Saved], Progress]:
    """Format 3's flat stochastic state by parameter, with gradients scaled as the guard does."""
    states: dict[Tensor, Saved] = {}
    parameters = [p for p in parameters if p.numel()]
    flat = (
        old[name].split([real(p).numel() for p in parameters]) for name in ("x", "average", "sizes")
    )
    for parameter, x, average, sizes in zip(parameters, *flat, strict=True):
        states[parameter] = {
            "iterate": x.view(real(parameter).shape).clone(),
            "average": average.view(real(parameter).shape).clone(),
            "step": old["count"],
            "size": old["share"] * float(sizes[0]),
            "is_trained": False,
            "widest": old["widest"],
        }
    level = LIMIT**2 * sum(float(soap["square"].sum()) for soap in old["soaps"]) or 1.0
    for soap, arrays in zip(old["soaps"], _groups_of_3(arrays_of(parameters)), strict=True):
        offset, factors = 0, zip(soap["moments"], soap["bases"], strict=True)
        for stack in _stacks_of_3(arrays, old["widest"]):
            own = [next(factors) for _ in stack[0][1]]
            for place, (array, axes) in enumerate(stack):
                state, span = (
                    states[array.parameters[0]],
                    slice(offset, offset + math.prod(array.shape)),
                )
                state["exp_avg"] = soap["mean"][span] / math.sqrt(level)
                state["exp_avg_sq"], offset = soap["square"][span] / level, span.stop
                for axis, (moments, bases) in zip(axes[::-1], own, strict=True):
                    # A moment was a mean with a weight of 0.05, and is now a sum.
                    state[f"moment_{axis}"] = moments[place] / (0.05 * level)
                    state[f"basis_{axis}"] = bases[place].clone()
    guard = torch.tensor([math.sqrt(level), old["count"], math.nan], device="cpu")
    return states, Progress(old["count"], shows_average=True, guard=guard)


def _groups_of_3(arrays: Sequence[Array]) -> list[list[Array]]:
    groups: list[list[Array]] = [[]]
    for array in arrays:
        first, before = real(array.parameters[0]), sum(math.prod(a.shape) for a in groups[-1])
        if first.dim() > 1 and before and before + first.numel() > _GROUP_3:
            groups.append([])
        groups[-1].append(array)
    return groups


def _stacks_of_3(arrays: Sequence[Array], widest: int) -> list[list[tuple[Array, list[int]]]]:
    """Each array with its rotated axes. A stack had one shape, once those axes were put last."""
    stacks = defaultdict(list)
    for array in arrays:
        axes = [axis for axis, length in enumerate(array.shape) if 1 < length <= widest]
        shape = sorted(array.shape, key=lambda length: 1 < length <= widest)
        is_scalar = shape == [1] and array.parameters[0].dim() != 1
        stacks[() if is_scalar else tuple(shape)].append((array, axes))
    return list(stacks.values())


def _taken(old: Saved, kept: str, **renamed: str) -> Saved:
    """The fields that keep their names, and the others as new="old", if they were saved."""
    names = {**{name: name for name in kept.split()}, **renamed}
    return {new: old[name] for new, name in names.items() if name in old}


MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {
    1: lambda saved: _from_2(_from_1(saved["state"])),
    2: lambda saved: _from_2(saved["state"]),
    3: _from_3,
}

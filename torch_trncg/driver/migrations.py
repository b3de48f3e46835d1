"""Migrations from the earlier formats, on plain dictionaries."""

from collections.abc import Callable
from typing import Any

from ..linalg.lbfgs import History

Saved = dict[str, Any]

# Format 3's digest of its fields.
_SCHEMA_3 = 1833250126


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


def _taken(old: Saved, kept: str, **renamed: str) -> Saved:
    """The fields that keep their names, and the others as new="old", if they were saved."""
    names = {**{name: name for name in kept.split()}, **renamed}
    return {new: old[name] for new, name in names.items() if name in old}


MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {
    1: lambda saved: _from_2(_from_1(saved["state"])),
    2: lambda saved: _from_2(saved["state"]),
    3: _from_3,
}

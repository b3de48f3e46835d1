"""Run the optimizers on one workload, one after another: heats, then the final."""

import resource
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass

import torch
from threadpoolctl import threadpool_limits

from ..clock import Clock, Trace
from ..problems import build
from ..store import Store, in_new_process
from .optimizers import OPTIMIZERS
from .settings import Settings, family_of

# Imports and PyTorch's first calls are paid once a process, and belong to no optimizer.
_WARM_UP_SECONDS = 1e-3
_warm: set[str] = set()


def timed_run(
    workload: str, setting: str, seed: int, seconds: float, threads: int = 1, target: float = 0.0
) -> Trace:
    if (family := family_of(setting)) not in _warm:
        _warm.add(family)
        timed_run(workload, setting, seed, _WARM_UP_SECONDS, threads)
    torch.set_num_threads(threads)
    name, _, batch_size = setting.partition("@")
    clock = Clock(problem := build(workload, seed, int(batch_size or 0)), seconds, target)
    with threadpool_limits(threads):
        OPTIMIZERS[family](problem, clock, name.partition(":")[2])
    return clock.finish()


def _with_peak(*run: object) -> Trace:
    trace, unit = timed_run(*run), 1 if sys.platform == "darwin" else 1024
    trace.peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return trace


@dataclass(frozen=True)
class Results:
    # One trace a seed. The peers are the best one and the usual ones, in order from the best.
    ours: dict[str, list[Trace]]
    finals: dict[str, list[Trace]]
    # For the whole time, on the first seed.
    finalists: dict[str, Trace]


@dataclass(frozen=True)
class Race:
    settings: Settings
    workload: str
    announce: Callable[[str], object] = print

    def results(self) -> Results:
        settings, seed = self.settings, self.settings.seeds[0]
        peers, share = settings.peers_of(self.workload), settings.heat_share
        heats = {peer: self._run(peer, seed, share) for peer in peers} if len(peers) > 1 else {}
        usual = settings.workloads[self.workload].usual or settings.usual
        finalists = {p: self._run(p, seed) for p in self._finalists(ranking(heats) or peers, usual)}
        order = ranking(finalists)
        finals = {p: self._on_every_seed(p) for p in order[:1] + _best_of_each(usual, order)}
        # One seed chose these, and the others may change their order.
        order = ranking({peer: _middle(traces) for peer, traces in finals.items()})
        ours = {own: self._on_every_seed(own) for own in settings.ours_of(self.workload)}
        return Results(ours, {peer: finals[peer] for peer in order}, finalists)

    def _finalists(self, ranked: list[str], usual: list[str]) -> list[str]:
        count = self.settings.finalists
        others = [peer for peer in ranked if family_of(peer) not in usual][:count]
        families = [*usual, *self.settings.slow_starters]
        own = [[peer for peer in ranked if family_of(peer) == name][:count] for name in families]
        return [*(peer for settings in own for peer in settings), *others]

    def _on_every_seed(self, setting: str) -> list[Trace]:
        return [self._run(setting, seed) for seed in self.settings.seeds]

    def _run(self, setting: str, seed: int, share: float = 1.0) -> Trace:
        settings, own = self.settings, self.settings.workloads[self.workload]
        key = self.workload, setting, seed, share * own.seconds, settings.threads, own.target
        if (store := Store(settings.output)).get(*key) is None:
            self.announce(f"{self.workload}: {setting}, seed {seed}")
            trace = in_new_process(_with_peak, *key) if settings.memory else timed_run(*key)
            store.put(asdict(trace), *key)
        return Trace(**store.get(*key))


def ranking(traces: Mapping[str, Trace]) -> list[str]:
    return sorted(traces, key=lambda peer: traces[peer].least)


def _best_of_each(families: list[str], ranked: list[str]) -> list[str]:
    best = {family_of(peer): peer for peer in reversed(ranked)}
    return [best[family] for family in families if family in best]


def _middle(traces: list[Trace]) -> Trace:
    return sorted(traces, key=lambda trace: trace.least)[len(traces) // 2]

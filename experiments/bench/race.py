"""Run the optimizers on one workload, one after another: heats, then the final."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass

import torch
from threadpoolctl import threadpool_limits

from ..store import Store
from .clock import Clock, Trace
from .optimizers import OPTIMIZERS
from .settings import Settings, family_of
from .workloads import build

OURS, LBFGS = "trncg", "lbfgs"
# Imports and PyTorch's first calls are paid once a process, and belong to no optimizer.
_WARM_UP_SECONDS = 1e-3
_warm: set[tuple[str, str]] = set()


def timed_run(
    workload: str, setting: str, seed: int, seconds: float, threads: int = 1, batch_size: int = 0
) -> Trace:
    if (key := (workload, family_of(setting))) not in _warm:
        _warm.add(key)
        timed_run(workload, setting, seed, _WARM_UP_SECONDS, threads, batch_size)
    torch.set_num_threads(threads)
    name, _, own_batch_size = setting.partition("@")
    family, _, argument = name.partition(":")
    problem = build(workload, seed, int(own_batch_size or batch_size))
    clock = Clock(problem, seconds)
    with threadpool_limits(threads):
        OPTIMIZERS[family](problem, clock, argument)
    return clock.finish()


@dataclass(frozen=True)
class Results:
    heats: dict[str, Trace]
    # One trace a seed.
    finals: dict[str, list[Trace]]
    best_peer: str
    usual_peer: str

    @property
    def ranking(self) -> list[str]:
        return _ranking(self.heats)


@dataclass(frozen=True)
class Race:
    settings: Settings
    workload: str
    announce: Callable[[str], object] = print

    def results(self) -> Results:
        finals, best, usual = self.peer_finals()
        return Results(self.heats(), {OURS: self._on_every_seed(OURS), **finals}, best, usual)

    def heats(self) -> dict[str, Trace]:
        peers, seed = self.settings.peers_of(self.workload), self.settings.seeds[0]
        if len(peers) == 1:
            return {}
        return {peer: self._run(peer, seed, self.settings.heat_share) for peer in peers}

    def peer_finals(self) -> tuple[dict[str, list[Trace]], str, str]:
        """The finalists' traces, the best peer, and the best setting of the usual one."""
        ranked = _ranking(self.heats()) or self.settings.peers_of(self.workload)
        family = self.settings.workloads[self.workload].usual
        usual = [peer for peer in ranked if family_of(peer) == family]
        others = [peer for peer in ranked if family_of(peer) != family]
        count = self.settings.finalists
        slow = [peer for peer in others[count:] if family_of(peer) in self.settings.slow_starters]
        finalists = [*usual[:count], *others[:count], *slow]
        first = {peer: self._run(peer, self.settings.seeds[0]) for peer in finalists}
        best, *_ = order = _ranking(first)
        best_usual = next((peer for peer in order if peer in usual), best)
        finals = {peer: self._on_every_seed(peer) for peer in (best_usual, best)}
        # One seed chose these two, and the others may reverse their order.
        middles = {peer: _middle(traces) for peer, traces in finals.items()}
        return finals, _ranking(middles)[0], best_usual

    def _on_every_seed(self, setting: str) -> list[Trace]:
        return [self._run(setting, seed) for seed in self.settings.seeds]

    def _run(self, setting: str, seed: int, share: float = 1.0) -> Trace:
        store, workload = Store(self.settings.output), self.settings.workloads[self.workload]
        batch_size = 0 if "@" in setting else workload.batch_size
        key = self.workload, setting, seed, share * workload.seconds, self.settings.threads
        if (saved := store.get(*key, batch_size)) is not None:
            return Trace(**saved)
        self.announce(f"{self.workload}: {setting}, seed {seed}")
        trace = timed_run(*key, batch_size)
        store.put(asdict(trace), *key, batch_size)
        return trace


def _ranking(traces: dict[str, Trace]) -> list[str]:
    return sorted(traces, key=lambda peer: _standing(traces[peer]))


def _middle(traces: list[Trace]) -> Trace:
    return sorted(traces, key=_standing)[len(traces) // 2]


def _standing(trace: Trace) -> tuple[bool, float]:
    """By final loss, with any that ended in NaN last."""
    return math.isnan(trace.final_loss), trace.final_loss

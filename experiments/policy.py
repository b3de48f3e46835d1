"""PPO (Schulman et al., 2017) on CartPole, with its usual clipping, against Adam at 2.5e-4."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import mean, median

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical
from tqdm import tqdm

from torch_trncg import TRNCG

from .config import from_command_line, require_positive
from .store import Store, markdown_table

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "ours": TRNCG,
    "adam": partial(torch.optim.Adam, lr=2.5e-4, eps=1e-5),
}
_ENVIRONMENTS, _HORIZON, _EPOCHS, _BATCHES = 4, 128, 4, 4
_DISCOUNT, _TRACE_DECAY, _CLIP, _ENTROPY, _MOST_NORM = 0.99, 0.95, 0.2, 0.01, 0.5
# A return is the mean over this many episodes.
_EPISODES = 20


@dataclass(frozen=True)
class Settings:
    output: str
    seeds: list[int]
    rollouts: int

    def __post_init__(self) -> None:
        require_positive(self, "rollouts")


def _network(outputs: int, last_gain: float) -> nn.Module:
    layers = nn.Linear(4, 64), nn.Linear(64, 64), nn.Linear(64, outputs)
    for layer, gain in zip(layers, (2**0.5, 2**0.5, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class Agent(nn.Module):
    def __init__(self, seed: int) -> None:
        super().__init__()
        self.actor, self.critic = _network(2, 0.01), _network(1, 1.0)
        self._games = [gymnasium.make("CartPole-v1") for _ in range(_ENVIRONMENTS)]
        self._states = [game.reset(seed=100 * seed + k)[0] for k, game in enumerate(self._games)]
        self._lengths = np.zeros(_ENVIRONMENTS)
        # Every step earns 1, so an episode's return is its length.
        self.returns: list[float] = []

    @torch.no_grad()
    def rollout(self) -> list[Tensor]:
        """States, actions, their log-probabilities, advantages (GAE) and the critic's targets."""
        states, actions, ends = [], [], []
        for _ in range(_HORIZON):
            states.append(torch.tensor(np.array(self._states)))
            actions.append(torch.multinomial(self.actor(states[-1]).softmax(1), 1)[:, 0])
            ends.append([self._act(k, action) for k, action in enumerate(actions[-1].tolist())])
        x, taken = (
            torch.stack([*states, torch.tensor(np.array(self._states))]),
            torch.stack(actions),
        )
        values, kept = self.critic(x)[..., 0], _DISCOUNT * ~torch.tensor(ends)
        advantages = 1 + kept * values[1:] - values[:-1]
        for time in reversed(range(_HORIZON - 1)):
            advantages[time] += _TRACE_DECAY * kept[time] * advantages[time + 1]
        chances = Categorical(logits=self.actor(x[:-1])).log_prob(taken)
        columns = x[:-1], taken, chances, advantages, advantages + values[:-1]
        return [column.flatten(0, 1) for column in columns]

    def loss(self, x: Tensor, taken: Tensor, old: Tensor, gains: Tensor, targets: Tensor) -> Tensor:
        policy, gains = Categorical(logits=self.actor(x)), (gains - gains.mean()) / gains.std()
        ratios = (policy.log_prob(taken) - old).exp()
        reward = torch.minimum(gains * ratios, gains * ratios.clamp(1 - _CLIP, 1 + _CLIP))
        misses = self.critic(x)[:, 0] - targets
        return (misses.square() / 4 - reward - _ENTROPY * policy.entropy()).mean()

    def _act(self, number: int, action: int) -> bool:
        self._states[number], _, fell, lasted, _ = self._games[number].step(action)
        self._lengths[number] += 1
        if fell or lasted:
            self.returns.append(float(self._lengths[number]))
            self._states[number], self._lengths[number] = self._games[number].reset()[0], 0
        return bool(fell or lasted)


def returns_of(name: str, seed: int, rollouts: int) -> list[float]:
    """The return after each rollout."""
    torch.manual_seed(seed)
    optimizer, curve = OPTIMIZERS[name]((agent := Agent(seed)).parameters()), []
    for _ in range(rollouts):
        columns = agent.rollout()
        for _ in range(_EPOCHS):
            for rows in torch.randperm(len(columns[0])).chunk(_BATCHES):
                optimizer.zero_grad()
                agent.loss(*(column[rows] for column in columns)).backward()
                nn.utils.clip_grad_norm_(agent.parameters(), _MOST_NORM)
                optimizer.step()
        curve.append(mean(agent.returns[-_EPISODES:]))
    return curve


def main() -> None:
    settings = from_command_line(Settings, "configs/policy.toml", __doc__)
    store, rows = Store(settings.output), []
    torch.set_num_threads(1)
    for name in OPTIMIZERS:
        keys = [(name, seed, settings.rollouts) for seed in settings.seeds]
        for key in tqdm([key for key in keys if store.get(*key) is None], desc=name, unit="seed"):
            store.put(returns_of(*key), *key)
        curves = [store.get(*key) for key in keys]
        lasts = [curve[-1] for curve in curves]
        least = min(min(curve[len(curve) // 2 :]) for curve in curves)
        rows.append([name, f"{median(lasts):.0f}", f"{min(lasts):.0f}", f"{least:.0f}"])
    header = ["Optimizer", "Median last return", "Least last return", "Least in the second half"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()

"""How often a 95% interval covers the true reward, or comes with a warning, on hard models.

Each model is a repair shop whose number of broken machines is a small Markov chain, so the true
reward of `lp-index` is known exactly, without jaxrb.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

import jaxrb
from experiments.common import Study, launch


class Shop(NamedTuple):
    """A working machine earns 1. A broken one earns `waiting`, or `served` while a crew mends it."""

    arms: int
    crews: int
    failure: float
    repair: float
    waiting: float = 0.0
    served: float = 0.0
    horizon: int | None = None
    kind: str = "bandit"  # or "fleet", or "rates" for continuous time

    def model(self) -> jaxrb.Bandit | jaxrb.Fleet:
        moves = np.array([[[0, self.failure]] * 2, [[0, 0], [self.repair, 0]]])
        rewards = [[1, 1], [self.waiting, self.served]]
        keywords: dict[str, Any] = {"initial": 0, "horizon": self.horizon}
        if self.kind == "rates":
            keywords["rates"], moves = moves, None
        else:
            moves += np.eye(2)[:, None] * (1 - moves.sum(-1, keepdims=True))
        bandit = jaxrb.Bandit(moves, rewards, self.crews / self.arms, "at-most", **keywords)
        return jaxrb.Fleet.from_bandits([bandit]) if self.kind == "fleet" else bandit

    def _chain(self) -> np.ndarray:
        """Return the transitions of the number of broken machines, over one step or unit of time."""
        broken = np.arange(self.arms + 1)
        if self.kind == "rates":
            rates = np.diag(self.failure * (self.arms - broken[:-1]), 1)
            rates += np.diag(self.repair * np.minimum(broken[1:], self.crews), -1)
            return linalg.expm(rates - np.diag(rates.sum(1)))
        chain = np.zeros((self.arms + 1,) * 2)
        for count in broken:
            served = min(count, self.crews)
            failing = stats.binom.pmf(
                broken[: self.arms - count + 1], self.arms - count, self.failure
            )
            unmended = stats.binom.pmf(broken[: served + 1], served, 1 - self.repair)
            chain[count, count - served :] = np.convolve(failing, unmended)
        return chain

    def true_reward(self) -> float:
        broken, chain = np.arange(self.arms + 1), self._chain()
        served = np.minimum(broken, self.crews)
        reward = (
            self.arms - broken + self.served * served + self.waiting * (broken - served)
        ) / self.arms
        if self.horizon:
            return sum(np.linalg.matrix_power(chain, t)[0] @ reward for t in range(self.horizon))
        for _ in range(40):
            chain = chain @ chain
            chain /= chain.sum(1, keepdims=True)
        return chain[0] @ reward


SHORTAGE = Shop(100, 6, 0.01, 0.9, waiting=-1e4)
SLOW = Shop(50, 5, 1e-4, 1e-3)
CASES: dict[str, tuple[Shop, dict[str, Any]]] = {
    "An ordinary shop": (Shop(50, 5, 0.05, 0.6), {"steps": 2000, "burn_in": 100}),
    "The same, with the control variate": (Shop(50, 5, 0.05, 0.6), {"precision": 0.001}),
    "Many arms, a short run and no burn-in": (Shop(1000, 300, 0.05, 0.2), {"steps": 1000}),
    "A rare shortage": (SHORTAGE, {"steps": 2000}),
    "A rare shortage, to a precision": (SHORTAGE, {"precision": 0.005}),
    "A rare shortage in a fleet": (SHORTAGE._replace(kind="fleet"), {"steps": 2000}),
    "A rare shortage that lasts": (Shop(100, 9, 0.001, 0.04, waiting=-1e3), {"burn_in": 500}),
    "A rare shortage in continuous time": (
        Shop(40, 6, 0.02, 1, -1e4, kind="rates"),
        {"steps": 400},
    ),
    "A rare failure": (Shop(20, 5, 2e-6, 0.5, -1e4, -1e4), {"steps": 5000}),
    "Slow mixing": (SLOW, {"steps": 5000}),
    "Slow mixing, after a burn-in": (SLOW, {"steps": 7000, "burn_in": 5000}),
    "Slow mixing, to a precision": (SLOW, {"precision": 0.01}),
    "Slow mixing in a fleet": (SLOW._replace(kind="fleet"), {"steps": 500}),
    "A rare failure within 12 steps": (Shop(17, 1, 1e-6, 0.9, -1e4, -1e3, horizon=12), {}),
    "A rare shortage within 12 steps": (SHORTAGE._replace(horizon=12), {}),
    "Two steps and five replications": (Shop(10, 2, 0.03, 0.5, horizon=2), {"replications": 5}),
}


def outcomes(shop: Shop, options: dict[str, Any], seeds: int) -> np.ndarray:
    """For each seed, say whether the interval covers the truth, and whether there is a warning."""
    model, truth, found = shop.model(), shop.true_reward(), []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxrb.JaxrbWarning)
            result = jaxrb.simulate(model, "lp-index", shop.arms, seed=seed, **options)
        found.append((abs(result.reward[0] - truth) <= result.reward_ci95[0], bool(caught)))
    return np.array(found)


def main(study: Study) -> None:
    lines = ["| Model | Covers | Warns | Misses in silence |", "|---|--:|--:|--:|"]
    for name, (shop, options) in list(CASES.items())[:: study.size(1, 8)]:
        seeds = 30 if shop is SLOW and "precision" in options else 200  # Those runs are very long.
        covers, warns = outcomes(shop, options, study.size(seeds, 2)).T
        shares = (f"{x.mean():.1%}" for x in (covers, warns, ~covers & ~warns))
        lines.append(f"| {name} | {' | '.join(shares)} |")
        print(lines[-1], flush=True)
    study.write_table("coverage", lines)


if __name__ == "__main__":
    launch(main)

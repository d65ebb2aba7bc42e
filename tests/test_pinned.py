"""Seeded outputs of every policy, which a change of design must leave as they are.

`make pins` compares them. On another machine, or for a change that is meant to alter the draws,
write them anew with `python -m tests.test_pinned`.
"""

import functools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.interface.registry import POLICIES

PINNED = Path(__file__).with_name("pinned.json")


def bandit(**changes):
    rng = np.random.default_rng(3)
    moves, rewards = rng.dirichlet(np.ones(4), (4, 2)), rng.random((4, 2))
    return jaxrb.Bandit(moves, rewards, 0.37).replace(**changes)


def fleet(actions=2, budgets=1, types=3, **changes):
    rng = np.random.default_rng(4)
    moves, rewards = rng.dirichlet(np.ones(3), (types, 3, actions)), rng.random((types, 3, actions))
    costs = rng.integers(1, 4, (types, 3, actions, budgets)) * (np.arange(actions) > 0)[:, None]
    return jaxrb.Fleet(moves, rewards, costs, [0.42] * budgets).replace(**changes)


def forced(model):
    rewards = model.rewards.copy()
    rewards.reshape(-1, model.num_actions)[0, 0] = -np.inf
    return model.replace(rewards=rewards)


MODELS = {
    "long run": bandit,
    "forced": lambda: forced(bandit(alpha=0.6, budget="at-most")),
    "horizon": lambda: bandit(horizon=4, alpha=[0.2, 0.5, 0, 0.3], terminal=[1, 0, 2, 0]),
    "discount": lambda: bandit(discount=0.3, budget="at-most"),
    "rates": lambda: bandit(rates=bandit().transitions * (1 - np.eye(4))[:, None]),
    "one budget": fleet,
    "equal costs": lambda: fleet(types=24, costs=[0, 1]),
    "two budgets": lambda: fleet(3, 2),
    "floors": lambda: jaxrb.with_floors(fleet(costs=[0, 1], horizon=3), {"1": 0.4}),
    "exact costs": lambda: fleet(3, budget="exact"),
}
SIMULATED = {
    "long run": [name for name in POLICIES if name != "learned"] + ["priority:2>0>1>3"],
    "forced": ["lp-index", "id", "random"],
    "horizon": ["lp-index", "id", "lp-update", "thompson"],
    "discount": ["lp-index", "whittle", "lp-update"],
    "rates": ["lp-index", "ftva"],
    "one budget": ["lp-index", "whittle", "id", "random", "plug-in", "wiql"],
    "equal costs": ["lp-index", "whittle"],
    "two budgets": ["lp-index", "lp-update", "thompson"],
    "floors": ["lp-index", "random", "lp-update"],
    "exact costs": ["lp-index"],
}


def simulated(model, policy):
    steps = None if model.length else 30
    return jaxrb.simulate(model, policy, 24, steps, replications=2, seed=1).reward


def planned(model):
    plan, key = jaxrb.diff.plan(model), jax.random.key(2)
    return jaxrb.rollout(model, "lp-index", plan, key, 24, model.horizon or 12).reward


def controlled(model):
    controller, rng = jaxrb.Controller(model, "lp-index", seed=5), np.random.default_rng(6)
    types = np.arange(24) % model.num_types if isinstance(model, jaxrb.Fleet) else None
    acted = []
    for _ in range(2):
        controller.act(range(24), rng.integers(model.num_states, size=24), types)
        acted.append(controller.last_step().actions)
    return acted


def stepped(model):
    environment, key = jaxrb.Environment(model, 24), jax.random.key(7)
    scores = model.rewards if isinstance(model, jaxrb.Fleet) else model.rewards[:, 1] - 0.4
    counts = environment.reset(key)
    moved, reward = environment.step(key, counts, environment.allocate(key, counts, scores, 1), 1)
    return np.r_[moved.ravel(), reward]


RUNS = {
    f"{policy} on {name}": (name, functools.partial(simulated, policy=policy))
    for name, policies in SIMULATED.items()
    for policy in policies
} | {
    f"{run.__name__} on {name}": (name, run)
    for run in (planned, controlled, stepped)
    for name in ("long run", "horizon", "one budget", "two budgets")
}


def output(case):
    name, run = RUNS[case]
    with warnings.catch_warnings(action="ignore", category=jaxrb.JaxrbWarning):
        return np.asarray(run(MODELS[name]()), float).ravel().round(6).tolist()


@pytest.mark.long
@pytest.mark.unchecked
@pytest.mark.parametrize("case", RUNS)
def test_seeded_outputs_are_as_pinned(case):
    assert output(case) == pytest.approx(json.loads(PINNED.read_text())[case], abs=1e-5)


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(output(case))}" for case in RUNS]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")

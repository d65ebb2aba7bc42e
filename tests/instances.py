"""Instances and helpers that several test files use."""

import contextlib
import io
import json
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxrb
from jaxrb.cli import main

DEVICE_POLICIES = [
    "id",
    "set-expansion",
    "set-expansion-lp",
    "set-optimization",
    "block-id",
    "ftva",
    "lp-index",
    "whittle",
    "random",
]
THREE = jaxrb.example("three-state")
JUMPING = jaxrb.Bandit(
    rates=[[[0, 0.2, 3], [0, 1, 0.1]], [[1, 0, 0.3], [0.1, 0, 2]], [[0.4, 0.2, 0], [2, 1.5, 0]]],
    rewards=[[0.7, 0.3], [0.2, 0.9], [0, 0.1]],
    alpha=0.5,
)
# The example of Yan, Wang and Ying, whose LP has its plan on a kink.
KINKED = jaxrb.Bandit(
    [[[0.9, 0.1], [0.2, 0.8]], [[0.25, 0.75], [0.7, 0.3]]], [[0, 1], [0, 0]], 0.5, horizon=2
)
# A call helps the shaky and the bad, and harms those who are fine.
HARMFUL = jaxrb.Bandit.from_matrices(
    [[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.05, 0.05, 0.9]],
    [[0.4, 0.6, 0], [0.7, 0.3, 0], [0.3, 0.2, 0.5]],
    [1, 0.5, 0],
    [1, 0.5, 0],
    0.2,
    "at-most",
    states=["fine", "shaky", "bad"],
    actions=["wait", "call"],
)


@st.composite
def bandits(draw, sizes=(1, 2, 3, 4, 5), budgets=("exact", "at-most")):
    """Small whole weights make ties, kinks, absorbing states and several classes common."""
    size = draw(st.sampled_from(sizes))
    weights = draw(
        arrays(
            int, (size, 2, size), elements=st.sampled_from([0, 0, 0, 1, 1, 3]), fill=st.nothing()
        )
    )
    sure = draw(arrays(int, (size, 2), elements=st.integers(0, size - 1), fill=st.nothing()))
    weights = weights + np.eye(size)[sure]
    rewards = draw(arrays(int, (size, 2), elements=st.integers(-2, 2)))
    alpha = draw(st.sampled_from([0.5, 0.25, 0.29, 1 / 3, 0.05, 0.9]))
    return jaxrb.Bandit(
        weights / weights.sum(-1, keepdims=True), rewards, alpha, draw(st.sampled_from(budgets))
    )


def stack(*instances):
    fields = ([getattr(b, name) for b in instances] for name in ("transitions", "rewards", "alpha"))
    return jaxrb.Bandit(*map(np.stack, fields), instances[0].budget)


def sparse_bandit(size, width=3, seed=0):
    rng = np.random.default_rng(seed)
    transitions = np.zeros((size, 2, size))
    for row in transitions.reshape(-1, size):
        row[rng.choice(size, width, replace=False)] = rng.dirichlet(np.ones(width))
    return jaxrb.Bandit(transitions, rng.random((size, 2)), 0.4)


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err

        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


def command(*words):
    """Run `jaxrb ...` in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["jaxrb", *map(str, words)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(action="always", category=jaxrb.JaxrbWarning),
    ):
        try:
            main()
        except SystemExit as stop:
            return Finished(stop.code or 0, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def two_groups(seed=0, **changes):
    """The second group gains nothing from a pull, which a floor of half the pulls gives it anyway."""
    rng = np.random.default_rng(seed)
    moves, rewards = rng.dirichlet(np.ones(3), (2, 3, 2)), rng.random((2, 3, 2))
    moves[1, :, 1], rewards[1, :, 1] = moves[1, :, 0], rewards[1, :, 0] / 2
    rewards[0, :, 1] += 0.5
    fleet = jaxrb.Fleet(moves, rewards, [0, 1], [0.5], types=["near", "far"], **changes)
    return jaxrb.with_floors(fleet, {"far": 0.5})

"""The manual's table of what serves which kind of model agrees with the code."""

import contextlib
import re
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxrb
from jaxrb import diff
from jaxrb.analysis import slopes
from jaxrb.gradients import training
from jaxrb.interface.registry import POLICIES, resolve
from tests.laws.generator import enlarged

pytestmark = [
    pytest.mark.slow,
    pytest.mark.unchecked,
    pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning"),
]
PAGE = Path(__file__).parent.parent / "docs" / "support.md"
TABLE = {
    name: [cell == "yes" for cell in cells.split(" | ")]
    for name, cells in re.findall(r"^\| `(.+)` \| (.+) \|$", PAGE.read_text("utf-8"), re.M)
}
ARM = jaxrb.Bandit.from_matrices(
    [[0.9, 0.1], [0.4, 0.6]], [[0.3, 0.7], [0.2, 0.8]], [0, 1], [0, 1], 0.5, "at-most"
)
MODELS = [
    jaxrb.Fleet.from_bandits([ARM], 0.5),
    ARM.replace(horizon=3),
    ARM.replace(discount=0.3),
    jaxrb.Bandit(rates=ARM.transitions * [[[0, 1]], [[1, 0]]], rewards=ARM.rewards, alpha=0.5),
    enlarged(ARM),
    jaxrb.Phased([ARM, ARM.replace(alpha=0.9)]),
    jaxrb.Fleet.from_bandits([ARM], 0.5).replace(horizon=3, budget="total"),
    jaxrb.with_fairness(jaxrb.Fleet.from_bandits([ARM], 0.5), "nash"),
]
KEY = jax.random.key(0)


def traced(function, *arguments):
    return lambda model: jax.eval_shape(lambda: function(model, *arguments))


def indifferent(params, shares):
    return jnp.zeros_like(shares)


def train_with_no_work(model):
    """The laws train on every kind of model. Here only the checks of the arguments are wanted."""
    with (
        mock.patch.object(training, "_fit", return_value=(None, None)),
        mock.patch.object(training, "Learned"),
    ):
        jaxrb.train(model, 2)


def sensitivity_with_no_runs(model):
    """Only the checks of the arguments are wanted here too."""
    with (
        mock.patch.object(slopes, "estimated", side_effect=StopIteration),
        contextlib.suppress(StopIteration),
    ):
        jaxrb.sensitivity(model, "random", 2)


CALLS = {
    "solve_lp": jaxrb.solve_lp,
    "analyze": jaxrb.analyze,
    "solve_exact": lambda model: jaxrb.solve_exact(model, 2),
    "simulate": lambda model: jaxrb.simulate(model, "random", 2, replications=2),
    "compare": lambda model: jaxrb.compare(model, ["random"], 2, replications=2),
    "regret": lambda model: jaxrb.regret(model, ["random"], 2, 2, 2),
    "rollout": lambda model: traced(
        jaxrb.rollout, "random", jaxrb.prepare(model, "random"), KEY, 2, 3
    )(model),
    "Environment": lambda model: jaxrb.Environment(model, 2),
    "check_policy": lambda model: jaxrb.check_policy("random", model, 2, 1),
    "run_sweep": lambda model: jaxrb.run_sweep([model], f"{id(model)}", ["random"], 2, 20, 2),
    "Controller": lambda model: jaxrb.Controller(model, "random"),
    "save": lambda model: jaxrb.save(model, "model.json"),
    "seen_on_pull": jaxrb.seen_on_pull,
    "train": lambda model: train_with_no_work(model),
    "priority_trajectory": jaxrb.priority_trajectory,
    "plot.budget_curve": lambda model: plt.close(jaxrb.plot.budget_curve(model).figure),
    "diff.lp_value": traced(diff.lp_value),
    "diff.lp_occupancy": traced(diff.lp_occupancy),
    "diff.plan": traced(diff.plan),
    "diff.evaluate": lambda model: traced(diff.evaluate, jnp.ones(model.rewards.shape))(model),
    "diff.whittle_index": traced(diff.whittle_index),
    "diff.whittle_index(certified=False)": traced(
        lambda model: diff.whittle_index(model, certified=False)
    ),
    "diff.mean_field": traced(diff.mean_field, indifferent, None, 3),
    "diff.gaussian": traced(diff.gaussian, indifferent, None, 3, 10, KEY),
    "diff.reward": lambda model: traced(diff.reward, "random", jaxrb.prepare(model, "random"), KEY)(
        model
    ),
    "sensitivity": sensitivity_with_no_runs,
    "diff.sampled_reward": traced(diff.sampled_reward, indifferent, None, 3, 10, KEY),
}


def test_the_table_has_every_policy_and_every_differentiable_function():
    assert {*POLICIES, *CALLS, *(f"diff.{name}" for name in diff.__all__ if name.islower())} <= set(
        TABLE
    )


FLEET, _, _, JUMPING, *_ = MODELS
COMBINED = [
    (
        (0,),
        jaxrb.with_floors(FLEET, 0.5),
        {"id", "whittle", "wiql", "qwi", "diff.whittle_index(certified=False)"},
    ),
    ((0, 1), FLEET.replace(horizon=3, terminal=[1, 0], budget="exact"), {"id"}),
    ((0, 3), jaxrb.Fleet.from_bandits([JUMPING], budget="exact"), {"diff.mean_field"}),
    ((2, 3), JUMPING.replace(discount=0.3), {"Environment"}),
    ((0, 1, 5), jaxrb.Phased([FLEET, FLEET], switching=[[0.5, 0.5]] * 2, horizon=3), set()),
]


@pytest.mark.parametrize("name", TABLE)
@pytest.mark.long
def test_a_row_is_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = CALLS.get(name) or resolve(name).for_model
    cases = list(zip(MODELS, TABLE[name], strict=True))
    # These compile for long, and take their checks of a model from `simulate`.
    combined = [] if name in ("compare", "regret", "run_sweep", "check_policy") else COMBINED
    for columns, model, exceptions in combined:
        cases.append((model, all(TABLE[name][k] for k in columns) and name not in exceptions))
    for model, is_served in cases:
        if is_served:
            call(model)
        else:
            with pytest.raises(jaxrb.InputError, match="needs"):
                call(model)

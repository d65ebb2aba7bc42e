"""A model must keep its meaning where two features meet: floors, starts, notes, padding and beliefs."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb
from jaxrb.engine.start import start_at
from jaxrb.model.base import spec_of
from tests.fitting.logs import SETTINGS, simulated
from tests.instances import THREE, bandits

OUTREACH = jaxrb.example("outreach")
FAIR = jaxrb.with_floors(OUTREACH, {"steady": 0.25})


@pytest.mark.parametrize("labels", [FAIR.resources, ("a", "b", "c")])
def test_a_floor_stays_a_floor(labels, tmp_path):
    fleet = FAIR.replace(resources=labels)
    jaxrb.save(fleet, tmp_path / "fleet.csv")
    kinds = ("at-most", "at-most", "at-least")
    assert fleet.replace(budget="at-most").budget == kinds
    assert fleet.replace(budget="at-most", resources=list("xyz")).budget == kinds
    assert jaxrb.load(tmp_path / "fleet.csv", budget="at-most").budget == kinds
    assert fleet.replace(budget=["at-most"] * 3).budget == "at-most"
    assert fleet.replace(budgets=[0.2, 0.01]).budgets.tolist() == [0.2, 0.01, 0.05]
    assert jaxrb.with_floors(fleet, {"steady": 0.5}).budgets.tolist() == [0.12, 0.03, 0.06]


def test_a_least_total_is_not_replaced_like_a_floor():
    arms = OUTREACH.replace(costs=OUTREACH.costs[..., [0, 0]], budget=["at-most", "at-least"])
    assert jaxrb.with_floors(arms, {"steady": 0.25}).num_budgets == 3


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 30))
def test_the_mean_start_is_the_law_or_within_a_hundredth_of_it(seed, types, each):
    law = np.random.default_rng(seed).dirichlet(np.ones(3), types)
    start = start_at(law, False, np.full(types, 1 / types), types * each)
    mean = start.placed + (0 if start.law is None else start.unplaced[:, None] * start.law)
    is_drawn = start.unplaced > 0
    np.testing.assert_allclose(mean[is_drawn], each * law[is_drawn])
    assert (abs(mean / each - law).sum(1) <= 0.05).all()
    reordered = start_at(law[::-1], False, np.full(types, 1 / types), types * each)
    assert reordered.placed.tolist() == start.placed[::-1].tolist()


@pytest.mark.slow
def test_arms_that_all_differ_start_without_bias():
    worth = np.array([1.0, 10, 100])
    fleet = jaxrb.Fleet.from_arms(
        np.tile(np.eye(2)[:, None], (3, 1, 2, 1)),
        worth[:, None] * [0, 1],
        1,
        horizon=2,
        initial=[0.7, 0.3],
    )
    wanted, params = 2 * 0.3 * worth.mean(), jaxrb.prepare(fleet, "random")
    result = jaxrb.simulate(fleet, "random", 3, replications=4000)
    assert result.upper_bound == pytest.approx(wanted)
    assert abs(result.reward[0] - wanted) < 1.5 * result.reward_ci95[0] < 2
    assert jaxrb.solve_exact(fleet, 3).optimal_reward == pytest.approx([wanted])
    keys = jax.random.split(jax.random.key(0), 4000)
    totals = jax.vmap(lambda key: jaxrb.rollout(fleet, "random", params, key, 3).reward.sum())(keys)
    assert totals.mean() == pytest.approx(wanted, abs=2)


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@settings(max_examples=25)
@given(bandits(sizes=(2, 3)), st.integers(1, 4), st.sampled_from([None, 0, 1]), st.booleans())
def test_hiding_the_state_never_raises_the_bound(bandit, horizon, initial, ends_well):
    terminal = np.arange(bandit.num_states) if ends_well else None
    model = bandit.replace(horizon=horizon, initial=initial, terminal=terminal)
    hidden = jaxrb.solve_lp(jaxrb.seen_on_pull(model, ages=horizon + 1)).value
    assert hidden <= jaxrb.solve_lp(model).value + 1e-5
    if horizon == 1 and initial is not None:  # There is then nothing to hide.
        assert hidden == pytest.approx(jaxrb.solve_lp(model).value, abs=1e-5)


def test_arrays_that_may_be_by_step_are_said_to_make_a_batch():
    moves, rewards = np.stack([THREE.transitions] * 4), np.stack([THREE.rewards] * 4)
    with pytest.warns(jaxrb.JaxrbWarning, match=r"makes a batch.*shape \(4, 1\)"):
        jaxrb.Bandit(moves, rewards, 0.4, horizon=4)
    with pytest.warns(jaxrb.JaxrbWarning, match=r"shape \(4, 1, 1\)"):
        jaxrb.Fleet(moves[:, None], rewards[:, None], [0, 1], [0.4], horizon=4)


@pytest.mark.filterwarnings("error")
def test_a_batch_that_is_meant_draws_no_warning():
    batch = jaxrb.random_bandits(4, 3).replace(horizon=4).replace(alpha=0.2)
    assert jaxrb.Bandit(
        batch.transitions, batch.rewards, np.full((4, 1), 0.2), horizon=4
    ).batch_shape == (4,)


def test_a_state_in_which_arms_only_start_is_not_padding():
    moves = np.tile(np.eye(3)[[1, 2, 1]][:, None], (1, 1, 2, 1))
    fleet = jaxrb.Fleet(moves, [[[0, -np.inf], [1, 1], [0, 2]]], [0, 1], [0.5], horizon=2)
    assert spec_of(fleet).is_real.all()
    assert jaxrb.solve_lp(fleet).value == pytest.approx(
        jaxrb.solve_lp(fleet.replace(initial=[1, 1, 1])).value
    )
    joined = jaxrb.Fleet.from_bandits([jaxrb.example("two-state"), THREE], 0.4, budget="exact")
    assert spec_of(joined).is_real.tolist() == [[True, True, False], [True] * 3]


def test_notes_pass_through_a_pytree_unless_the_transitions_change():
    model, other = (jaxrb.fit(simulated(seed=seed), **SETTINGS).model for seed in (0, 1))
    for same in (np.array, jnp.asarray, lambda leaf: leaf):
        mapped = jax.tree.map(same, model)
        assert (mapped._notes, mapped._moves_seen.tolist()) == (
            model._notes,
            model._moves_seen.tolist(),
        )
    mixed = jax.tree.map(lambda one, two: (one + two) / 2, model, other)
    assert (mixed._notes.effect, mixed._moves_seen) == (None, None)
    # A compiled function must not hand one model's notes to the next.
    through = jax.jit(lambda given: given)
    through(model)
    assert through(other)._notes.effect in (None, other._notes.effect)


@pytest.mark.parametrize("model", [THREE, FAIR])
def test_a_copied_models_arrays_are_read_only(model):
    for copied in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert not any(leaf.flags.writeable for leaf in jax.tree.leaves(copied))


@pytest.mark.unchecked
def test_rewards_by_state_alone_and_a_list_as_concentration():
    moves = jaxrb.example("cohort", arms=3).transitions
    for rewards in ([0, 1], [[0, 1]] * 3):
        assert jaxrb.Fleet.from_arms(moves, rewards, 1).rewards.tolist() == [[[0, 0], [1, 1]]] * 3
    for draw in (jaxrb.random_bandits, jaxrb.random_fleets):
        with pytest.raises(jaxrb.InputError, match="one positive number"):
            draw(2, concentration=[0.1, 1])


def test_the_published_cohort_has_its_authors_means():
    well = jaxrb.example("cohort", arms=50_000, published=True).transitions[..., 1]
    np.testing.assert_allclose(well.mean(0), [[0.5, 0.75], [0.75, 0.9]], atol=0.006)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "labels",
    [
        ("nurse (hours)", "car - km"),
        ("(a)", "b)"),
        ("of nurses", "for cars"),
        ("-x", "_y"),
        ("s", "a: b=c"),
        ("[m]", "cost"),
        ("£", "1.5"),
    ],
)
def test_a_table_keeps_any_label_of_a_budget(labels, suffix, tmp_path):
    jaxrb.save(OUTREACH.replace(resources=labels), tmp_path / f"fleet.{suffix}")
    loaded = jaxrb.load(tmp_path / f"fleet.{suffix}")
    assert (loaded.resources, loaded.budgets.tolist()) == (labels, OUTREACH.budgets.tolist())

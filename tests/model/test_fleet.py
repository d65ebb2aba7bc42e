import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrb
from jaxrb.model.population import apportion
from tests.instances import THREE

PLANT = jaxrb.example("plant")
pytestmark = pytest.mark.unchecked


def changed(name, where, value):
    array = getattr(PLANT, name).copy()
    array[where] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            changed("transitions", (1, 2, 1, 0), 0.5),
            "type 'lathe', state 'wear 2', action 'service'.* sums to 1.5",
        ),
        (changed("costs", (2, 0, 2, 1), -1), "type 'pump', state 'new', action 'replace'"),
        (changed("costs", (0, 3, 0, 0), 1), "type 'press', state 'broken'.*action 0 is free"),
        (changed("rewards", (0, 1), -np.inf), "type 'press', state 'wear 1'"),
        (changed("rewards", (0, 1, 2), np.nan), "type 'press', state 'wear 1', action 'replace'"),
        (changed("weights", 1, -0.3), "type 'lathe'"),
        ({"weights": [0.2, 0.3, 0.4]}, "weights sum to 0.9"),
        ({"budgets": [0.1], "resources": None}, "costs must have shape"),
        ({"budgets": [0.1, -1]}, r"budgets\[1\] is -1"),
        ({"budgets": [[0.1, 0.1]] * 3}, "only with a horizon"),
        ({"transitions": PLANT.transitions.swapaxes(1, 2)}, r"looks like \(T, A, S, S\)"),
        ({"types": ["a", "a", "b"]}, "'a' more than once"),
        ({"budget": ["exact"] * 3}, "3 kinds, and there are 2 budgets"),
        ({"alpha": 0.2}, "2 budgets"),
        ({"rates": PLANT.transitions}, "type 'press', state 'new'.*0 or minus the sum"),
    ],
)
def test_bad_input_names_the_type_state_and_action(changes, message):
    with pytest.raises(jaxrb.InputError, match=message):
        PLANT.replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": [0.2, 0.3]}, "only with a horizon"),
        ({"alpha": [0.2, 0.3], "horizon": 3}, "each of the 3 steps"),
        ({"horizon": 2.5}, "whole number"),
        ({"discount": 1.1}, "at most 1"),
        ({"horizon": 3, "rates": np.ones((3, 2, 3))}, "counts steps"),
        ({"rates": np.ones((3, 2, 3))}, "0 or minus the sum"),
        ({"rates": -np.ones((3, 2, 3))}, "a rate, from 0"),
        ({"initial": [0.5, 0.2, 0.2]}, "initial sums to 0.9"),
    ],
)
def test_a_bad_objective_is_refused(changes, message):
    with pytest.raises(jaxrb.InputError, match=message):
        THREE.replace(**changes)


def test_a_batch_as_long_as_its_horizon_is_not_taken_for_a_schedule():
    batch = jaxrb.random_bandits(4, 3)
    np.testing.assert_array_equal(batch.replace(horizon=4).replace(name="x").alpha, batch.alpha)
    with pytest.raises(jaxrb.InputError, match="by instance or by step"):
        batch.replace(horizon=4, alpha=batch.alpha)
    assert (
        batch.replace(horizon=4, alpha=batch.alpha[None])[2].alpha.tolist() == batch.alpha.tolist()
    )


def test_bandits_of_different_sizes_are_padded_by_label():
    small, large = (jaxrb.example("maintenance", states=size) for size in (3, 5))
    fleet = jaxrb.Fleet.from_bandits({"small": small, "large": large}, weights=[30, 10])
    assert fleet.states == ("new", "wear 1", "broken", "wear 2", "wear 3")
    assert (fleet.types, fleet.weights.tolist(), fleet.budgets.tolist()) == (
        ("small", "large"),
        [0.75, 0.25],
        [0.08],
    )
    own = [fleet.states.index(label) for label in large.states]
    np.testing.assert_array_equal(fleet.transitions[1][own][..., own], large.transitions)
    assert not fleet.transitions[0, ..., 3:].any()
    assert not jaxrb.Environment(fleet, 40).reset(jax.random.key(0))[0, 3:].any()
    with pytest.raises(jaxrb.InputError, match="differ in alpha"):
        jaxrb.Fleet.from_bandits([small, THREE])


def test_a_model_for_each_arm():
    arms = jaxrb.random_bandits(5, 3)
    fleet = jaxrb.Fleet.from_arms(arms.transitions, arms.rewards, 2, ids=list("vwxyz"))
    assert (fleet.budgets.tolist(), fleet.costs[3, 1].tolist(), fleet.types[0]) == (
        [0.4],
        [[0], [1]],
        "v",
    )


def test_a_batch_is_a_pytree():
    batch = jaxrb.random_fleets(3, types=4)
    assert jax.vmap(lambda fleet: fleet.budgets.sum())(batch).shape == batch.batch_shape == (3,)
    np.testing.assert_array_equal(batch[0].costs, jaxrb.random_fleets(types=9).costs[:4])
    assert jax.jit(lambda b: PLANT.replace(budgets=b))(np.array([0.25, 0.5])).budgets.tolist() == [
        0.25,
        0.5,
    ]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12).filter(any), st.integers(1, 10**9))
def test_apportioning_is_within_an_arm_and_exact_where_it_can_be(parts, arms):
    shares = np.array(parts) / sum(parts)
    members = apportion(shares, arms)
    assert (
        members.sum() == arms
        and abs(members - shares * arms).max() <= 1
        and not members[shares == 0].any()
    )
    assert apportion(shares, 7 * sum(parts)).tolist() == [7 * part for part in parts]

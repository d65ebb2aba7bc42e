"""`Phased`: what it accepts, what it refuses, and its files."""

import jax
import numpy as np
import pytest

import jaxrb
from tests.phased import CHAIN, bandits, fleets

A, B = bandits()
LABELLED = A.replace(states=["x", "y", "z"])


@pytest.mark.parametrize(
    ("phases", "keywords", "message"),
    [
        (
            [A, bandits(states=2)[0]],
            {},
            "'0' and '1' differ in their number of states: 3 against 2",
        ),
        ({"wet": A, "dry": fleets()[0]}, {}, "'wet' and 'dry' differ in their class"),
        ([A, B.replace(budget="exact")], {}, "kind of budget: 'at-most' against 'exact'"),
        ([LABELLED, B.replace(states=["x", "z", "y"])], {}, "differ in their states"),
        ([A, B.replace(horizon=3)], {}, "horizon.*Give Phased its own horizon"),
        ([fleets()[0], fleets()[1].replace(weights=[1, 3])], {}, "differ in their weights"),
        ([A, A.replace(horizon=2, alpha=[0.1, 0.2])], {}, "has a budget for each step"),
        ([jaxrb.example("repair-shop")], {}, "has rates"),
        ([A, "B"], {}, "must be a Bandit or a Fleet, not str"),
        ([], {}, "empty"),
        ({"wet": A, "dry": B}, {"order": ["wet", "drie"]}, "phase 'drie'.*'dry'"),
        ([A, B], {"order": [0, 2]}, "a phase must be"),
        ([A, B], {"order": []}, "length of the order"),
        ([A, B], {"order": [0], "switching": CHAIN}, "not both"),
        ([A, B], {"first": 1}, "where a signal begins"),
        ({"wet": A, "dry": B}, {"switching": CHAIN.T}, "follow 'wet' sum to 1.1"),
        ([A, B], {"switching": np.eye(3)}, r"shape \(2, 2\)"),
        ([A, B], {"switching": [[1.5, -0.5], [0, 1]]}, "a probability"),
        ([A, B, A], {"switching": [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]}, "matter of luck"),
        ([A, B], {"alpha": [0.1, 1.2]}, "from 0 to 1"),
    ],
)
@pytest.mark.unchecked
def test_a_fault_is_named(phases, keywords, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.Phased(phases, **keywords)


def test_the_phases_give_their_labels_and_their_objective():
    model = jaxrb.Phased(
        [x.replace(horizon=5, name=name) for x, name in ((LABELLED, "wet"), (B, "dry"))]
    )
    assert (model.phase_names, model.order, model.horizon) == (("wet", "dry"), (0, 1), 5)
    assert model.states == LABELLED.states
    np.testing.assert_array_equal(model.phases[1].transitions, B.transitions)


def test_replace_changes_every_phase_or_each_in_its_own_way():
    model = jaxrb.Phased([A, B], alpha=[0, 1])
    assert model.replace(alpha=0.1).alpha.tolist() == [0.1, 0.1]
    assert model.replace(discount=0.9).alpha.tolist() == [0, 1]
    np.testing.assert_array_equal(model.replace(rewards=A.rewards).rewards, [A.rewards] * 2)
    assert model.replace(switching=CHAIN).order is None
    assert model.replace(phases=[B, A]).alpha.tolist() == [0.5, 0.25]
    with pytest.raises(jaxrb.InputError, match="has no costs"):
        model.replace(costs=[0, 1])


def test_batches_of_phases_and_of_signals_are_broadcast():
    batch = jaxrb.random_bandits(2, states=3).replace(budget="at-most")
    model = jaxrb.Phased([batch, B], switching=np.stack([CHAIN, CHAIN[::-1]]))
    alone = [
        jaxrb.Phased([batch[i], B], switching=chain) for i, chain in enumerate(model.switching)
    ]
    np.testing.assert_allclose(
        jaxrb.solve_lp(model).value, [jaxrb.solve_lp(x).value for x in alone]
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, model[1], alone[1]))


TABLE = """
alpha,0.5,0
{schedule}
phase,state,action,next state,probability,reward
Term,well,rest,ill,0.2,1
Term,well,rest,well,0.8,1
Term,well,call,well,1,1
Term,ill,rest,ill,1,0
Term,ill,call,well,1,0
holiday,ill,call,well,1,-1
holiday,ill,rest,ill,1,-2
holiday,well,call,well,1,3
holiday,well,rest,ill,1,4
"""


def typed(folder, schedule="", old="", new=""):
    (path := folder / "typed.csv").write_text(TABLE.format(schedule=schedule).replace(old, new))
    return jaxrb.load(path)


def test_a_table_may_list_each_phases_rows_in_its_own_order(tmp_path):
    model = typed(tmp_path, "order,term x3,Holiday")
    assert (model.phase_names, model.order) == (("Term", "holiday"), (0, 0, 0, 1))
    assert model.alpha.tolist() == [0.5, 0]
    assert model.rewards[1].tolist() == [[4, 3], [-2, -1]]
    assert model.transitions[1, 0].tolist() == [[0, 1], [1, 0]]


def test_a_table_may_have_a_signal(tmp_path):
    model = typed(tmp_path, "switching holiday,50%,50%\nswitching term,0.9,0.1\nfirst,holiday")
    assert (model.switching.tolist(), model.first) == ([[0.9, 0.1], [0.5, 0.5]], 1)


@pytest.mark.parametrize(
    ("schedule", "old", "new", "message"),
    [
        ("order,term,summer", "", "", "line 3.*phase 'summer'"),
        ("switching term,0.9,0.1", "", "", "'switching holiday' is missing"),
        ("switching term,1", "", "", "a chance for each of the 2 phases"),
        ("", "holiday,ill,rest", ",ill,rest", "line 11: phase is missing"),
        ("", "holiday,ill,rest,ill,1,-2\n", "", "in the phase 'holiday'.*no rows"),
        ("", "holiday,well,rest,ill,1", "holiday,well,rest,ill,0.5", "sum to 0.5"),
    ],
)
def test_a_tables_fault_is_named(tmp_path, schedule, old, new, message):
    with pytest.raises(jaxrb.InputError, match=message):
        typed(tmp_path, schedule, old, new)


def test_a_column_of_phases_that_is_only_a_note_is_ignored_with_a_warning(tmp_path):
    rows = ["early,a,rest,a,1,0", "early,a,pull,b,1,0", "late,b,rest,a,1,1", "late,b,pull,b,1,1"]
    (path := tmp_path / "noted.csv").write_text(
        "\n".join(["phase,state,action,to,p,reward", *rows])
    )
    with pytest.warns(jaxrb.JaxrbWarning, match="Ignored the column 'phase'"):
        assert isinstance(jaxrb.load(path, alpha=0.5), jaxrb.Bandit)

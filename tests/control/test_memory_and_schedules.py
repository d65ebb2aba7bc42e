"""A controller keeps to the model's schedule, and to the meaning of what it has learned."""

import pickle

import numpy as np
import pytest

import jaxrb
from jaxrb.model.transformations.beliefs import states_ever_seen
from tests.instances import command

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def quick_or_slow():
    """A pull earns 1 from the first arm now, or makes the second earn 5 if it is pulled again."""
    moves, rewards = np.tile(np.eye(4)[3], (4, 2, 1)), [[0, 1], [0, 0], [0, 5], [0, 0]]
    moves[1, 1] = np.eye(4)[2]
    return jaxrb.Bandit(moves, rewards, [0.5, 0], "at-most", horizon=2, initial=[0.5, 0.5, 0, 0])


@pytest.mark.parametrize(("later", "chosen"), [(0, "quick"), (0.5, "slow")])
def test_todays_pulls_leave_the_later_budgets_alone(later, chosen, tmp_path):
    model = quick_or_slow().replace(alpha=[0, later])
    assert jaxrb.Controller(model, "lp-update").act(["quick", "slow"], [0, 1], pulls=1) == [chosen]
    fleet = jaxrb.Fleet.from_bandits([model])
    assert (
        jaxrb.Controller(fleet, "lp-update").act(["quick", "slow"], [0, 1], pulls=1)[chosen]
        == "pull"
    )
    jaxrb.save(model, tmp_path / "model.json")
    (tmp_path / "today.csv").write_text("id,state\nquick,0\nslow,1\n")
    words = ("act", tmp_path / "model.json", tmp_path / "today.csv", "--pulls", 1, "--dry-run")
    assert command(*words, "--policy", "lp-update", "--ids-only").out == f"{chosen}\n"


def test_the_same_pulls_on_two_days_each_change_their_own_step():
    controller = jaxrb.Controller(quick_or_slow().replace(horizon=3, alpha=[0, 0, 0]), "lp-index")
    for step in range(2):
        controller.act(["a", "b"], [0, 0], pulls=1)
        assert controller.last_step().situation.model.alpha.tolist() == [
            (0.5 * np.eye(3)[step]).tolist()
        ]


def test_a_learners_memory_is_refused_under_other_actions(tmp_path):
    model = jaxrb.example("adherence")
    for policy in ("plug-in", "lp-index"):
        controller = jaxrb.Controller(model, policy)
        controller.act(range(10), [1] * 10)
        controller.save(tmp_path / policy)
    renamed = model.replace(actions=["wait", "letter"])
    with pytest.raises(jaxrb.InputError, match=r"the actions \['wait', 'call'\], not"):
        jaxrb.Controller.load(tmp_path / "plug-in", renamed, "plug-in")
    assert jaxrb.Controller.load(tmp_path / "lp-index", renamed, "lp-index").steps == 1


def test_a_memory_of_beliefs_opens_without_those_of_arms_never_seen(tmp_path):
    beliefs = jaxrb.seen_on_pull(jaxrb.example("adherence").replace(discount=0.5), ages=2)
    kept = states_ever_seen(beliefs)
    earlier = jaxrb.Bandit(
        beliefs.transitions[:kept, :, :kept],
        beliefs.rewards[:kept],
        0.1,
        "at-most",
        states=beliefs.states[:kept],
        discount=0.5,
    )
    controller = jaxrb.Controller(earlier, "plug-in")
    for states in ([0, 1], [3, 0]):
        controller.act("ab", states, pulls=1)
    controller.save(tmp_path / "memory.npz")
    resumed = jaxrb.Controller.load(tmp_path / "memory.npz", beliefs, "plug-in")
    resumed.act("ab", ["lapsed", "adherent"], ages=[1, 2], pulls=1)
    assert np.nansum(resumed.learned_model()._moves_seen) == 4


@pytest.mark.parametrize("policy", ["ftva", "thompson"])
def test_a_pickled_controller_decides_as_the_original(policy):
    controller, states = jaxrb.Controller(jaxrb.example("adherence"), policy), [0, 1, 2, 1] * 10
    controller.act(range(40), states)
    copied = pickle.loads(pickle.dumps(controller))
    assert jaxrb.explain(copied) == jaxrb.explain(controller)
    assert copied.act(range(40), states[::-1]) == controller.act(range(40), states[::-1])


def test_pulls_for_too_few_budgets_are_refused_by_name():
    controller = jaxrb.Controller(jaxrb.example("outreach"), "lp-index")
    with pytest.raises(jaxrb.InputError, match="each of this fleet's budgets, which makes 2"):
        controller.act([1, 2], [0, 1], [0, 1], pulls=1)

import numpy as np
import pytest

import jaxrb
from jaxrb.control.assignment import regroup
from tests.instances import THREE, command

pytestmark = pytest.mark.slow

ARMS = 40
CDF = THREE.transitions.cumsum(-1)[..., :-1]


def drive(controller, steps, rng, states):
    """The mean reward of arms that obey the controller, listed in a new order each day."""
    total = 0
    for _ in range(steps):
        ids = rng.permutation(ARMS)
        actions = np.bincount(controller.act(ids, states[ids]), minlength=ARMS)
        assert actions.sum() == 16
        total += THREE.rewards[states, actions].mean()
        states[:] = (rng.random((ARMS, 1)) > CDF[states, actions]).sum(1)
    return total / steps


@pytest.mark.parametrize("policy", ["set-expansion-lp", "id", "ftva", "random", "lp-update"])
@pytest.mark.long
def test_a_loop_reproduces_the_simulators_ratio(policy):
    """These stand for the kinds of memory: groups, an order, arrays for each arm, none, and the host's."""
    controller, rng = jaxrb.Controller(THREE, policy), np.random.default_rng(0)
    states = rng.integers(3, size=ARMS)
    ratio = drive(controller, 1250, rng, states) / jaxrb.solve_lp(THREE).value
    assert ratio == pytest.approx(jaxrb.simulate(THREE, policy, ARMS, 1500, 2).ratio[0], abs=0.011)


@pytest.mark.parametrize("policy", ["ftva", "set-expansion-lp", "id"])
def test_saving_and_loading_changes_no_decision(policy, tmp_path):
    unbroken, rng = jaxrb.Controller(THREE, policy, seed=5), np.random.default_rng(0)
    drive(unbroken, 10, rng, np.zeros(ARMS, int))
    unbroken.save(tmp_path / "memory")
    resumed = jaxrb.Controller.load(tmp_path / "memory", THREE, policy)
    for ids in (range(ARMS), range(5, 60), range(10, 55)):
        states = rng.integers(3, size=len(ids))
        assert resumed.act(ids, states) == unbroken.act(ids, states)
    assert (resumed.joined, sorted(resumed.left)) == ([], [*range(5, 10), *range(55, 60)])


def test_newcomers_rank_last_under_the_id_policy():
    controller = jaxrb.Controller(THREE.replace(states=["a", "b", "c"]), "id")
    assert controller.act(list("vwxyz"), ["a"] * 5) == ["v", "w"]
    assert controller.act(["new", *"zyxw"], ["a"] * 5) == ["x", "w"]
    assert (controller.joined, controller.left) == (["new"], ["v"])
    assert controller.following.tolist() == [False, False, False, True, True]


def test_focus_sets_nest():
    rng = np.random.default_rng(0)
    groups, states = rng.integers(2, size=200), rng.integers(2, size=200)
    counts = np.bincount(2 * groups + states).reshape(2, 2)
    after = regroup(rng, groups, states, counts + np.array([[-5, 3], [5, -3]]))
    assert [(after - groups)[states == s].sum() for s in (0, 1)] == [5, -3]
    assert (after != groups).sum() == 8


@pytest.mark.parametrize(
    ("ids", "states", "message"),
    [
        ([1, 1], [0, 0], "more than once"),
        ([1, 2], [0], "2 ids"),
        ([1, 2], [0, 3], "Arm 2"),
        ([1.5], [0], "id must be"),
        ([], [], "number of arms"),
    ],
)
def test_a_failed_call_changes_nothing(ids, states, message):
    """FTVA remembers a twin for each arm and draws at every step, so any change would show."""
    failed, untouched = pair = [jaxrb.Controller(THREE, "ftva", seed=5) for _ in range(2)]
    for controller in pair:
        drive(controller, 3, np.random.default_rng(0), np.zeros(ARMS, int))
    explained = jaxrb.explain(failed)
    with pytest.raises(jaxrb.InputError, match=message):
        failed.act(ids, states)
    assert (failed.steps, jaxrb.explain(failed)) == (3, explained)
    for today in np.random.default_rng(1).integers(3, size=(5, ARMS)):
        assert failed.act(range(ARMS), today) == untouched.act(range(ARMS), today)
        assert failed.joined == failed.left == []


def test_the_daily_command(tmp_path):
    memory, roster = tmp_path / "memory.npz", tmp_path / "today.csv"

    def act(rows, *flags, policy="lp-index"):
        roster.write_text("\n".join(["Monday", "State; ID", *rows]), encoding="utf-16")
        return command(
            "act",
            "maintenance",
            roster,
            "--policy",
            policy,
            "--memory",
            memory,
            "--alpha",
            "1/3",
            *flags,
        )

    assert act(["new; a", "BROKEN ;=b", "new; c"]).out == "id\n'=b\n"
    before = memory.read_bytes()
    failures = [
        (act(["new; a", "borken; c"]), "line 4: Unknown state 'borken'. Did you mean 'broken'?"),
        (act(["new; a", "new; a"]), "line 4: the id 'a' is already on line 3"),
        (act(["new; a"], policy="id"), "this memory is for the policy 'lp-index'"),
    ]
    for finished, message in failures:
        assert (finished.status, finished.out, message in finished.err) == (2, "", True)
    assert act(["new; a"], "--dry-run").status == 0
    assert memory.read_bytes() == before
    answer = act(["new; a", "new; c", "broken; d"], "--json").json
    assert [row["pulled"] for row in answer.pop("arms")] == [False, False, True]
    assert answer == {"step": 2, "pull": ["d"], "joined": ["d"], "left": ["=b"], "remaining": None}
    memory.write_bytes(before[:-40])
    assert "not a whole .npz file" in act(["new; a"]).err

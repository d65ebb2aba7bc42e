"""A learner on real arms counts exactly the moves that it can be sure of."""

import numpy as np
import pytest

import jaxrb
from tests.instances import command

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
TRUTH = jaxrb.example("adherence")


@pytest.mark.parametrize("answers", ["labels", "followed", "pulled"])
def test_absences_and_missed_calls_leave_the_counts_exact(answers, tmp_path):
    rng, controller = np.random.default_rng(0), jaxrb.Controller(TRUTH, "thompson")
    state, counts = rng.integers(3, size=40), np.zeros((3, 2, 3))
    before, advised, action, was_here = state, 0 * state, 0 * state, np.zeros(40, bool)
    for day in range(8):
        here = rng.random(40) < 0.8
        np.add.at(counts, tuple(x[here & was_here] for x in (before, action, state)), 1)
        taken = {
            "labels": np.array(TRUTH.actions)[action],
            "followed": action == advised,
            "pulled": action == 1,
        }[answers]
        pulled = controller.act(np.flatnonzero(here), state[here], pulls=6, taken=taken[here])
        advised = np.isin(range(40), pulled).astype(int)
        action = np.where(rng.random(40) < 0.2, 1 - advised, advised)
        before, was_here = state, here
        state = (rng.random((40, 1)) > TRUTH.transitions[state, action].cumsum(1)[:, :-1]).sum(1)
        if day == 3:
            controller.save(tmp_path / "memory.npz")
            controller = jaxrb.Controller.load(tmp_path / "memory.npz", TRUTH, "thompson")
    learned = controller.learned_model()
    np.testing.assert_array_equal(learned._moves_seen, counts)
    np.testing.assert_allclose(
        learned.transitions, (counts + 1 / 3) / (counts.sum(-1, keepdims=True) + 1), 1e-5
    )


def test_a_repeated_file_teaches_nothing_and_new_types_keep_the_old_ones_lessons(tmp_path):
    fleet = jaxrb.example("cohort", arms=300).replace(types=[f"p{i}" for i in range(300)])
    controller, ids = jaxrb.Controller(fleet, "plug-in"), list(fleet.types)
    controller.act(ids, [0] * 300)
    with pytest.warns(jaxrb.JaxrbWarning, match="same day again"):
        controller.act(ids, [0] * 300)
    controller.act(ids, [1] + [0] * 299)
    controller.save(tmp_path / "memory.npz")
    renamed = fleet.replace(types=["new", *ids[:0:-1][1:], "p0"])
    controller = jaxrb.Controller.load(tmp_path / "memory.npz", renamed, "plug-in")
    controller.act(["p0", "new"], [1, 1], pulls=1)
    seen = controller.learned_model()._moves_seen.sum(2)
    assert seen[-1].tolist() == [[0, 1], [0, 1]] and not seen[0].any() and seen[1, 0, 0] == 1


def test_the_command_learns_says_when_it_explores_and_writes_its_model(tmp_path):
    today, memory, learned = (
        tmp_path / name for name in ("today.csv", "memory.npz", "learned.csv")
    )
    today.write_text("id,state\na,lapsed\nb,lapsed\nc,adherent\n")
    first = command(
        "act", "adherence", today, "--policy", "thompson", "--pulls", 3, "--memory", memory
    ).status
    today.write_text("id,state,Taken\na,adherent,CALL\nb,lapsed,wait\nc,lapsed,?\n")
    rows = command(
        "act",
        "adherence",
        today,
        "--pulls",
        3,
        "--memory",
        memory,
        "--learned-model",
        learned,
        "--json",
    ).json["arms"]
    counts = jaxrb.load(learned)._moves_seen
    assert first == 0 and counts.sum() == counts[1, 1, 0] + counts[1, 0, 1] == 2
    assert all("in doubt" in row["why"] for row in rows)
    fresh = jaxrb.Controller(TRUTH.replace(budget="exact"), "thompson")
    fresh.act(["a", "b"], [0, 1], pulls=1)
    assert [
        ("in order to learn" in row["why"]) == row["pulled"] for row in jaxrb.explain(fresh)
    ] == [True] * 2

import dataclasses
import gc
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrb
from jaxrb.engine import counts
from jaxrb.running.tiles import Tiles
from jaxrb.sampling import take_lowest
from tests.instances import JUMPING, THREE, sparse_bandit, stack

BATCH = jaxrb.random_bandits(24, seed=1)


@dataclasses.dataclass(frozen=True)
class FirstStates(jaxrb.Policy):
    def step(self, params, state, budget, key):
        present = state.population[0]
        return jaxrb.Decision.pull(
            present, take_lowest(present, jnp.arange(len(present)), budget.pulls)
        ), {}


def test_reward_matches_the_exact_chain_of_three_arms():
    states = np.array(list(itertools.product(range(3), repeat=3)))
    actions = np.eye(3, dtype=int)[states.argmin(1)]
    chain = np.prod(
        [THREE.transitions[states[:, i], actions[:, i]][:, states[:, i]] for i in range(3)], 0
    )
    exact = np.linalg.matrix_power(chain, 500)[0] @ THREE.rewards[states, actions].mean(1)
    result = jaxrb.simulate(THREE.replace(alpha=1 / 3), "lp-index", 3, 20_000, 16)
    assert abs(result.reward[0] - exact) < 2 * result.reward_ci95[0] < 5e-4


@pytest.mark.parametrize("policy", ["lp-index", "set-expansion", "id", "ftva"])
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.slow
@pytest.mark.long
def test_a_run_depends_on_neither_tiles_nor_neighbours(policy):
    whole = jaxrb.simulate(BATCH, policy, [40, 900], 300, 3, tile=144)
    part = jaxrb.simulate(BATCH[5:9], policy, [40], 300, 2, tile=8, trace="counts")
    np.testing.assert_array_equal(part.batch_means, whole.batch_means[5:9, :1, :2])


def test_seeds_and_replications_differ():
    first, second = (
        jaxrb.simulate(THREE, "lp-index", 10**5, 100, seed=seed).batch_means for seed in (0, 1)
    )
    assert len(np.unique([first, second])) == 2 * first.size


def test_the_sparse_layout_gives_the_dense_layouts_numbers():
    transitions = sparse_bandit(20).transitions.copy()
    transitions[3, 1] = 1 / 20  # one dense row must not widen the others
    sparse = sparse_bandit(20).replace(transitions=transitions)
    dense = jaxrb.random_bandits(1, 20, 1.0)[0]
    assert counts.choose_bands(transitions.reshape(1, 40, 20), 21 * 19) == ((1, 20), (39, 3))
    alone = jaxrb.simulate(sparse, "lp-index", 5000, 200)
    beside_dense = jaxrb.simulate(stack(sparse, dense), "lp-index", 5000, 200)
    np.testing.assert_array_equal(alone.batch_means, beside_dense.batch_means[0])


def test_one_compilation_serves_every_instance_arm_count_and_length():
    @dataclasses.dataclass(frozen=True)
    class Counting(FirstStates):
        def step(self, *arguments):
            traces.append(1)
            return super().step(*arguments)

    traces = []
    jaxrb.simulate(THREE, Counting(), [100, 1000], 50, 2)
    jaxrb.simulate(
        THREE.replace(alpha=0.2, budget="at-most"),
        Counting(),
        [70, 10**6],
        999,
        2,
        burn_in=5,
        seed=4,
    )
    assert len(traces) == 1


def test_an_edited_policy_is_compiled_again():
    class Editable(jaxrb.Policy):
        rank = (0, 1, 2)

        def step(self, params, state, budget, key):
            present = state.population[0]
            return jaxrb.Decision.pull(
                present, take_lowest(present, jnp.array(self.rank), budget.pulls)
            ), {}

    policy = Editable()
    before = jaxrb.simulate(THREE, policy, 100, 200).reward
    policy.rank = (2, 1, 0)
    assert jaxrb.simulate(THREE, policy, 100, 200).reward < 0.7 * before


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_initial_states():
    def first(initial):
        return (
            jaxrb.simulate(
                THREE.replace(states=["a", "b", "c"]),
                "lp-index",
                10**6,
                1,
                2,
                initial=initial,
                trace="counts",
            ).trace["counts"][0, 0, 0]
            / 10**6
        )

    np.testing.assert_allclose(first("uniform"), 1 / 3, atol=2e-3)
    np.testing.assert_allclose(first("stationary"), jaxrb.solve_lp(THREE).stationary, atol=2e-3)
    np.testing.assert_allclose(first([0.1, 0.9, 0]), [0.1, 0.9, 0], atol=2e-3)
    assert first(1).tolist() == first("b").tolist() == [0, 1, 0]
    assert first([250_000, 0, 750_000]).tolist() == [0.25, 0, 0.75]


def test_burn_in_intervals_and_thinning_agree_with_the_full_trace():
    settings = {"arms": 50, "steps": 1100, "replications": 5, "burn_in": 100, "trace": True}
    result = jaxrb.simulate(THREE, "lp-index", **settings)
    rewards = (result.trace["pulls"] @ THREE.rewards[:, 1] / 50)[0, :, 100:]
    means = rewards.reshape(20, -1).mean(1)
    assert result.reward[0] == pytest.approx(rewards.mean(), rel=1e-12)
    assert result.reward_ci95[0] == pytest.approx(stats.t.ppf(0.975, 19) * stats.sem(means))
    thinned = jaxrb.simulate(THREE, "lp-index", trace_every=7, **settings).trace
    np.testing.assert_array_equal(thinned["counts"], result.trace["counts"][:, :, thinned["step"]])


def test_replications_that_disagree_draw_a_warning():
    with pytest.warns(jaxrb.JaxrbWarning, match="replications disagree"):
        result = jaxrb.simulate(jaxrb.example("non-sa-12"), "ftva", 100, 4000, 12, burn_in=1000)
    assert result.replications_disagree.all()
    assert not jaxrb.simulate(THREE, "lp-index", 100, 4000, 8).replications_disagree.any()


@pytest.mark.parametrize(
    ("name", "part"), [("periodic", "period 2"), ("two-classes", "2 recurrent classes")]
)
def test_a_failure_of_assumption_1_is_named(name, part):
    with pytest.warns(jaxrb.JaxrbWarning, match=f"Assumption 1 fails.*{part}"):
        jaxrb.simulate(jaxrb.example(name), "lp-index", 10, 10, initial=0)


def test_zero_rewards_give_a_gap_and_no_ratio():
    with pytest.warns(jaxrb.JaxrbWarning, match="not positive"):
        result = jaxrb.simulate(THREE.replace(rewards=np.zeros((3, 2))), "lp-index", 10, 10)
    assert result.gap[0] == 0
    assert result.rows()[0]["ratio"] is None


def test_an_undefined_policy_is_data_in_a_batch_and_an_error_alone():
    batch = jax.tree.map(lambda x: x.reshape(4, 6, *x.shape[1:]), BATCH)
    with pytest.warns(jaxrb.JaxrbWarning, match="non-indexable"):
        result = jaxrb.simulate(batch, "whittle", [20], 50, 1)
    defined = jaxrb.analyze(batch).whittle_status == "indexable"
    np.testing.assert_array_equal(np.isfinite(result.reward[..., 0]), defined)
    with pytest.raises(jaxrb.PolicyUndefined, match="non-indexable"):
        jaxrb.simulate(batch[~defined][0], "whittle")


def test_progress_rises_to_one():
    seen = []
    jaxrb.compare(THREE, ["lp-index", "whittle"], 100, 100, progress=seen.append)
    assert seen == sorted(seen)
    assert (len(seen) > 4, seen[-1]) == (True, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policy": "witle"}, "Did you mean 'whittle'"),
        ({"policy": FirstStates}, "Pass an instance"),
        ({"arms": 0}, "arms must be between"),
        ({"arms": [10**10]}, "arms must be between"),
        ({"arms": 2.5}, "arms must be a whole"),
        ({"arms": []}, "number of arm counts"),
        ({"steps": 10, "burn_in": 10}, "less than steps"),
        ({"replications": 15 * 10**6}, "run_sweep"),
        ({"seed": -1}, "seed must be"),
        ({"initial": [0.5, 0.2, 0.2]}, "sums to 0.9"),
        ({"initial": "stationery"}, "Did you mean 'stationary'"),
        ({"initial": 3}, "between 0 and 2"),
        ({"trace": ["count"]}, "Did you mean 'counts'"),
        ({"trace": True, "steps": 10**9}, "Raise trace_every"),
    ],
)
@pytest.mark.unchecked
def test_bad_settings_are_named(settings, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.simulate(THREE, **{"policy": "lp-index", **settings})


def test_differentiating_the_simulator_is_an_error_that_points_onward():
    with pytest.raises(TypeError, match=r"jaxrb\.diff"):
        jax.grad(lambda alpha: jaxrb.simulate(THREE.replace(alpha=alpha), "id").reward[0])(0.4)


@pytest.mark.parametrize("policy", ["set-expansion", "lp-index"])
def test_a_users_jax_settings_change_no_number(policy):
    usual = jaxrb.simulate(THREE, policy, 100, 50).batch_means
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        np.testing.assert_array_equal(jaxrb.simulate(THREE, policy, 100, 50).batch_means, usual)


@pytest.mark.slow
@pytest.mark.parametrize("model", [THREE.replace(discount=0.995), JUMPING])
def test_the_clock_changes_no_digit(model, monkeypatch):
    def batch_means(seconds):
        monkeypatch.setattr("jaxrb.running.runner._CHUNK_SECONDS", seconds)
        steps = None if model.discount else 300
        return jaxrb.simulate(model, "lp-index", 100, steps, 8).batch_means.tolist()

    assert batch_means(1e-3) == batch_means(100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.parametrize(
    "rewards", [[[1, 1], [0.5, 0.5], [-np.inf, 0]], [[1, -np.inf], [0.5, 0.5], [0, 0]]]
)
def test_a_policy_that_cannot_meet_the_budget_fails_alone(rewards):
    moves = np.stack([np.eye(3)[[1, 2, 2]], [[0, 0, 1], [0.5, 0.5, 0], [1, 0, 0]]], 1)
    moves[0, 0] = [0.4, 0.6, 0]
    model = jaxrb.Bandit(moves, rewards, 0.4, horizon=30, initial=[2, 6, 2])
    results = jaxrb.compare(model, ["random", "lp-index"], 10, replications=200)
    assert results["random"].status[0].startswith("the budget cannot be met")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_arms_with_one_state_have_no_rare_events():
    fleet = jaxrb.Fleet(np.ones((2, 1, 2, 1)), [[[0, 1]], [[0, -1]]], [0, 1], [0.5], horizon=5)
    assert jaxrb.simulate(fleet, "lp-index", 10, replications=5).reward_ci95 == 0


def test_a_finished_simulation_frees_its_tables_without_a_garbage_collection():
    gc.collect()
    gc.disable()
    try:
        jaxrb.simulate(THREE, "lp-index", 10, 2000)
        assert not any(type(kept) is Tiles for kept in gc.get_objects())
    finally:
        gc.enable()

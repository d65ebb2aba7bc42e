import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import jaxrb
from jaxrb.sampling import take_lowest
from tests.instances import THREE
from tests.policies.test_laws import ARMS, CASES, START, STEPS, reference, same_law

pytestmark = pytest.mark.slow

KEYS = jax.random.split(jax.random.key(0), 8000)
BANNED = THREE.replace(
    rewards=np.where([[0, 1], [0, 0], [0, 0]], -np.inf, THREE.rewards), budget="at-most"
)


@pytest.mark.parametrize("name", ["lp-index", "set-expansion-lp", "id", "ftva"])
@pytest.mark.long
def test_a_rollout_of_a_traced_bandit_has_the_pseudocodes_law(name):
    def run(bandit, params, key):
        return jaxrb.rollout(bandit, name, params, key, ARMS, STEPS, initial=START)

    arguments = (CASES["exact"], jaxrb.prepare(CASES["exact"], name), KEYS)
    program = jax.jit(jax.vmap(run, (None, None, 0))).lower(*arguments)
    assert "callback" not in program.as_text()
    runs = program.compile()(*arguments)
    assert same_law(np.concatenate([runs.counts, runs.pulls], -1), reference("exact", name))
    np.testing.assert_allclose(runs.reward, runs.pulls @ THREE.rewards[:, 1] / ARMS, atol=1e-6)


def test_instances_and_sizes_are_traced_and_what_is_undefined_is_nan():
    batch = jaxrb.random_bandits(24, seed=1)
    with pytest.warns(jaxrb.JaxrbWarning, match="non-indexable"):
        params = jaxrb.prepare(batch, "whittle")
    arms = np.r_[0, 2 * 10**6, 100 * np.arange(1, 23)]
    runs = jax.jit(jax.vmap(lambda b, p, n: jaxrb.rollout(b, "whittle", p, KEYS[0], n, 5)))(
        batch, params, arms
    )
    defined = (jaxrb.analyze(batch).whittle_status == "indexable") & (np.arange(24) > 1)
    np.testing.assert_array_equal(np.isfinite(runs.reward).all(1), defined)
    np.testing.assert_array_equal(runs.counts.sum(-1)[:, -1], arms)
    np.testing.assert_array_equal(runs.pulls.sum(-1)[2:, -1], np.rint(batch.alpha * arms)[2:])


@dataclasses.dataclass(frozen=True)
class Overspends(jaxrb.Policy):
    def step(self, params, state, budget, key):
        counts, (pulls, _, _) = state.population[0], budget
        taken = take_lowest(counts, jnp.arange(3), pulls + (budget.step == 2))
        return jaxrb.Decision.pull(counts, taken), {"step": budget.step}


def test_a_fault_is_nan_from_then_on_under_jit_and_an_error_outside():
    def run(key):
        return jaxrb.rollout(THREE, Overspends(), None, key, 10, 4, trace="step")

    found = jax.jit(run)(KEYS[0])
    assert np.isnan(found.reward).tolist() == [False, False, True, True]
    assert found.trace["step"].tolist() == [0, 1, 2, 3]
    with pytest.raises(jaxrb.PolicyError, match="broke the budget at step 2"):
        run(KEYS[0])


def test_what_a_rollout_cannot_do_is_named():
    def run(policy, arms=10, bandit=THREE):
        return jaxrb.rollout(
            bandit, policy, jaxrb.prepare(THREE, policy), KEYS[0], arms, 2
        ).reward.sum()

    for call, message in [
        (lambda: jax.jit(lambda n: run("id", n))(10), "arms cannot be traced"),
        (lambda: run("lp-index", 10**7), "enable_x64"),
        (lambda: run("learned"), "give arms"),
        (lambda: run("lp-index", bandit=jaxrb.random_bandits(2, 3)), "jax.vmap"),
    ]:
        with pytest.raises(jaxrb.InputError, match=message):
            call()
    with pytest.raises(TypeError, match=r"jaxrb\.diff"):
        jax.grad(lambda bandit: run("lp-index", bandit=bandit))(THREE)


def test_a_traced_bandits_forbidden_action_is_not_taken():
    params = jaxrb.prepare(BANNED, "id")
    run = jax.jit(lambda b, p: jaxrb.rollout(b, "id", p, KEYS[0], 30, 50))(BANNED, params)
    assert np.isfinite(run.reward).all()
    assert run.pulls.any(0).tolist() == [False, True, True]


def test_the_environment_moves_arms_as_the_pseudocode_does():
    def episode(env, key):
        def step(counts, key):
            pulls = env.allocate(key, counts, jaxrb.solve_lp(THREE).index)
            return env.step(key, counts, pulls)[0], jnp.concatenate([counts, pulls])

        return jax.lax.scan(step, env.reset(key), jax.random.split(key, STEPS))[1]

    env = jaxrb.Environment(THREE, ARMS, initial=START)
    seen = jax.jit(jax.vmap(episode, (None, 0)))(env, KEYS)
    assert same_law(np.asarray(seen), reference("exact", "lp-index"))


@pytest.mark.parametrize(
    ("bandit", "counts", "pulls", "message"),
    [
        (THREE, [5, 3, 2], [3, 0, 0], "breaks the budget.* exactly 4"),
        (THREE, [5, 3, 2], [0, 4, 0], "fewer arms than pulls"),
        (THREE, [5, 3, 3], [4, 0, 0], "do not sum"),
        (BANNED, [5, 3, 2], [0, 3, 2], "breaks the budget.* at most 4"),
        (BANNED, [5, 3, 2], [1, 0, 0], "forbidden"),
    ],
)
def test_a_wrong_step_is_nan_under_jit_and_an_error_outside(bandit, counts, pulls, message):
    env = jaxrb.Environment(bandit, 10)
    after, reward = jax.jit(env.step)(KEYS[0], np.array(counts), np.array(pulls))
    assert (after.tolist(), bool(np.isnan(reward))) == (counts, True)
    with pytest.raises(jaxrb.InputError, match=message):
        env.step(KEYS[0], counts, pulls)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gymnasium():
    env = jaxrb.Environment(BANNED, 25).to_gymnasium(max_steps=3)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(np.float32([1, 0.5, -1])) for _ in range(3)]
    assert [step[3] for step in steps] == [False, False, True]
    assert all(step[4]["pulls"][1] > 0 == step[4]["pulls"][[0, 2]].sum() for step in steps)


def test_a_rollout_that_would_not_fit_in_memory_is_refused():
    params = jaxrb.prepare(THREE, "lp-index")
    with pytest.raises(jaxrb.InputError, match="keeps every step"):
        jaxrb.rollout(THREE, "lp-index", params, jax.random.key(0), steps=10**9)


@pytest.mark.unchecked
def test_whittle_runs_on_indices_from_the_device():
    key, model = jax.random.key(0), jaxrb.example("maintenance")
    from_host = jaxrb.rollout(model, "whittle", jaxrb.prepare(model, "whittle"), key, steps=20)
    from_device = jaxrb.rollout(model, "whittle", jaxrb.diff.whittle_index(model), key, steps=20)
    assert from_device.pulls.tolist() == from_host.pulls.tolist()
    with pytest.raises(jaxrb.InputError, match=r"jaxrb\.prepare"):
        jaxrb.rollout(model, "id", jaxrb.diff.whittle_index(model), key)


def test_a_jax_array_may_be_closed_over_as_the_start():
    initial, params, key = (
        jnp.array([0.5, 0.5, 0]),
        jaxrb.prepare(THREE, "random"),
        jax.random.key(0),
    )

    def starts(arms):
        return (
            jaxrb.rollout(THREE, "random", params, key, arms, 1, initial=initial).counts[0],
            jaxrb.Environment(THREE, 10, initial=initial).reset(key),
            jaxrb.Environment(THREE.replace(initial=initial, horizon=2), arms).reset(key),
            jaxrb.diff.mean_field(
                THREE, lambda p, _: p, jnp.zeros(3), 1, initial=initial
            ).distribution[0],
        )

    assert [(first[2], first.sum() > 0) for first in jax.jit(starts)(10)] == [(0, True)] * 4


def test_gymnasium_refuses_an_action_of_nan():
    environment = jaxrb.Environment(THREE).to_gymnasium()
    environment.reset(seed=0)
    with pytest.raises(jaxrb.InputError, match="NaN"):
        environment.step([0, np.nan, 1])


@pytest.mark.parametrize("objective", [{"horizon": 3}, {"discount": 0.3}], ids=str)
def test_the_id_policys_parameters_for_a_total_run_in_a_rollout(objective):
    model = THREE.replace(**objective)
    run = jaxrb.rollout(model, "id", jaxrb.prepare(model, "id"), jax.random.key(0), 5000, 3)
    assert run.reward.sum() == pytest.approx(jaxrb.solve_lp(model).value, rel=0.06)

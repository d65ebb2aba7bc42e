"""The learners against their pseudocode, and in their limits."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrb
from jaxrb.interface.registry import resolve
from jaxrb.learners.optimistic import most_hopeful
from jaxrb.learners.posterior import _log_rising, shared_prior
from jaxrb.sampling.dirichlet import dirichlet
from tests.instances import THREE, sparse_bandit
from tests.learners import per_arm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
PLANNERS = {
    "thompson": jaxrb.Thompson,
    "plug-in": functools.partial(jaxrb.PlugIn, tries_everything=False),
    "optimistic": jaxrb.Optimistic,
}
COHORT, KEY = jaxrb.example("cohort", arms=6, alpha=1 / 3), jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Witness(jaxrb.Policy):
    """Runs another policy, and reports at each step what it was told of the last one."""

    inner: jaxrb.Policy
    shape: tuple
    traits = jaxrb.Traits(splits_one_state=True)

    @property
    def per_arm(self):
        return self.inner.per_arm

    def init(self, params, population, key):
        nothing = jaxrb.Observation(jnp.zeros(self.shape, int), jnp.zeros(self.shape[:2]))
        return self.inner.init(params, population, key)._replace(memory=nothing)

    def step(self, params, state, budget, key):
        decision, _ = self.inner.step(params, state._replace(memory=None), budget, key)
        return decision._replace(memory=state.memory), state.memory._asdict()

    def observe(self, params, state, seen):
        return seen


@pytest.mark.parametrize(
    ("model", "arms"), [(THREE, 1000), (THREE, 10), (sparse_bandit(40), 10**5), (COHORT, 6)]
)
def test_every_mover_reports_the_moves_that_it_made_and_makes_the_usual_ones(model, arms):
    size = model.num_states
    inner = resolve("lp-index").for_model(model).for_size(arms, model.rewards.size // 2)
    witness, params = (
        Witness(inner, (model.rewards.size // 2, 2, size)),
        jaxrb.prepare(model, "lp-index"),
    )
    run = jaxrb.rollout(model, witness, params, KEY, arms, 12, trace=["moves", "rewards"])
    moves = np.asarray(run.trace["moves"][1:]).reshape(11, -1, size, 2, size)
    np.testing.assert_array_equal(moves.sum((2, 3)).ravel(), run.counts[1:].ravel())
    np.testing.assert_array_equal(moves[..., 1, :].sum(-1).ravel(), run.pulls[:-1].ravel())
    assert not moves.sum(0).ravel()[model.transitions.ravel() == 0].any()
    np.testing.assert_allclose(run.trace["rewards"][1:].sum((1, 2)) / arms, run.reward[:-1], 1e-5)
    np.testing.assert_array_equal(
        run.counts, jaxrb.rollout(model, "lp-index", params, KEY, arms, 12).counts
    )


def test_the_checker_finds_an_observe_that_changes_the_memory_type():
    class Forgetful(jaxrb.Priority):
        def observe(self, params, state, seen):
            return seen.moves

    with pytest.raises(jaxrb.PolicyError, match=r"observe must return a memory like"):
        jaxrb.check_policy(Forgetful([0, 1, 2]), THREE, 5, 2)


@pytest.mark.parametrize("name", [*PLANNERS, "wiql", "qwi"])
def test_no_learner_is_prepared_on_the_truth(name):
    other = THREE.replace(transitions=THREE.transitions[:, ::-1])
    jax.tree.map(
        np.testing.assert_array_equal, jaxrb.prepare(THREE, name), jaxrb.prepare(other, name)
    )


def test_a_dirichlet_draw_has_beta_marginals():
    rows = np.asarray(jax.jit(dirichlet)(KEY, jnp.tile(jnp.array([0.3, 2, 40, 0]), (20_000, 1))))
    assert not rows[:, 3].any()
    for column, parameter in enumerate([0.3, 2, 40]):
        assert (
            stats.kstest(rows[:, column], stats.beta(parameter, 42.3 - parameter).cdf).pvalue > 0.01
        )


def test_types_that_agree_lend_one_another_more_than_types_that_differ():
    start, count = np.meshgrid([0.01, 1, 30.0], [0, 1, 500.0])
    exact = special.gammaln(start + count) - special.gammaln(start)
    np.testing.assert_allclose(_log_rising(jnp.array(start), jnp.array(count)), exact, 1e-5, 1e-3)
    rng = np.random.default_rng(0)
    well = rng.binomial(30, np.c_[np.full(50, 0.8), rng.random(50)])[:, None]
    prior = shared_prior(jnp.array(np.stack([30 - well, well], -1).repeat(2, 1), float))[0, 0]
    assert prior[0].sum() > 20 and prior[1].sum() < 3
    assert prior[0, 1] / prior[0].sum() == pytest.approx(0.8, abs=0.03)


def test_the_most_hopeful_rows_are_those_of_extended_value_iteration():
    rng = np.random.default_rng(1)
    mean, radius, values = (
        rng.dirichlet(np.ones(5), (2, 5, 2)),
        2 * rng.random((2, 5, 2, 1)),
        rng.integers(3, size=(2, 5)) * 1.0,
    )
    found = most_hopeful(*map(jnp.array, (mean, radius, values)))
    for cell in np.ndindex(2, 5, 2):
        np.testing.assert_allclose(
            found[cell],
            per_arm.most_hopeful(mean[cell], radius[cell][0], values[cell[0]]),
            atol=1e-6,
        )


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.long
def test_a_planner_earns_what_its_pseudocode_does(name):
    rng = np.random.default_rng(0)
    plain = [per_arm.mean_reward(name, COHORT, 2, 150, 1.0, rng) for _ in range(60)]
    ours = jaxrb.simulate(COHORT, PLANNERS[name](shares=False, growth=1.0), 6, 150, 400)
    assert abs(ours.reward[0] - np.mean(plain)) < 3 * stats.sem(plain) < 0.015
    assert ours.batch_means.shape[-1] == 1, "only whole runs of a learner are independent"


@pytest.mark.parametrize(
    ("learner", "plain"), [(jaxrb.WIQL(), per_arm.WIQL(2, 3)), (jaxrb.QWI(), per_arm.QWI(2, 3))]
)
def test_a_q_learners_tables_are_those_of_its_pseudocode(learner, plain):
    rng, fleet = np.random.default_rng(2), jaxrb.random_fleets(None, 2, 3, 2, 1)
    params, observe = jaxrb.prepare(fleet, learner), jax.jit(learner.observe)
    state = learner.init(params, jnp.ones(6, int), KEY)
    for _ in range(40):
        kind, source, action, target = (rng.integers(count, size=9) for count in (2, 3, 2, 3))
        plain.learn(
            list(
                zip(kind, source, action, fleet.rewards[kind, source, action], target, strict=True)
            )
        )
        moves = np.zeros((6, 2, 3), int)
        np.add.at(moves, (3 * kind + source, action, target), 1)
        seen = jaxrb.Observation(
            jnp.array(moves), jnp.array(moves.sum(-1) * fleet.rewards.reshape(6, 2))
        )
        state = state._replace(memory=observe(params, state, seen))
    np.testing.assert_allclose(state.memory.q_values, plain.q, atol=1e-4)


@dataclasses.dataclass(frozen=True)
class ShowsItsIndex(jaxrb.QWI):
    def step(self, params, state, budget, key):
        return super().step(params, state, budget, key)[0], {"index": self.index(state.memory)[0]}


@pytest.mark.parametrize(
    "model",
    [
        jaxrb.example("circulant"),
        jaxrb.example("restart"),
        jaxrb.example("adherence").replace(discount=0.8),
    ],
)
@pytest.mark.long
def test_qwi_approaches_whittles_indices(model):
    learner = ShowsItsIndex(exploration=0.3)
    run = jaxrb.rollout(
        model, learner, jaxrb.prepare(model, learner), KEY, 200, 20_000, trace=["index"]
    )
    np.testing.assert_allclose(
        run.trace["index"][-1], jaxrb.analyze(model).whittle_index, atol=0.04
    )


@pytest.mark.parametrize(
    ("learner", "model", "arms"),
    [
        (jaxrb.Thompson(knows_rewards=False), jaxrb.example("mentoring"), 100),
        (jaxrb.Thompson(), jaxrb.example("outreach"), 200),
        (jaxrb.Optimistic(), jaxrb.example("maintenance").replace(discount=0.99), 100),
        (jaxrb.PlugIn(), jaxrb.example("adherence").replace(horizon=60), 1000),
    ],
)
@pytest.mark.long
def test_a_planner_comes_to_earn_what_lp_index_does(learner, model, arms):
    steps = model.horizon or 300
    curves = jaxrb.regret(model, [learner, "random"], arms, steps, 16)
    late, by_chance = (curve.regret[-1] - curve.regret[steps // 2] for curve in curves.values())
    assert abs(late) < 0.06 * by_chance


@pytest.mark.long
def test_a_prior_from_a_fit_spares_the_first_losses_whatever_the_order_of_its_states():
    truth, rng = jaxrb.example("adherence"), np.random.default_rng(0)
    state, action = rng.integers(3, size=4000), rng.integers(2, size=4000)
    after = (rng.random((4000, 1)) > truth.transitions[state, action].cumsum(1)[:, :-1]).sum(1)
    log = {
        "id": np.repeat(range(4000), 2),
        "week": [0, 1] * 4000,
        "action": np.array(truth.actions)[action].repeat(2),
    }
    log["state"] = np.array(truth.states)[np.c_[state, after].ravel()]
    found = jaxrb.fit(log, alpha=0.1, rewards=dict(zip(truth.states, [1, 0, 0], strict=True)))
    assert found.model.states != truth.states
    curves = jaxrb.regret(
        truth, {"warm": jaxrb.Thompson(prior=found), "cold": "thompson"}, 20, 30, 200
    )
    assert curves["warm"].regret[-1] < 0.3 * curves["cold"].regret[-1]
    with pytest.raises(jaxrb.InputError, match="never shown"):
        jaxrb.Thompson(prior=truth)


def test_the_radius_of_wang_et_al_has_their_logarithm():
    visits = jnp.full((5, 2, 2, 1), 400.0).at[0].set(1)
    radius = jaxrb.Optimistic(scale=1, episode=20)._radius(visits, 65)
    assert radius[1, 0, 0, 0] == pytest.approx(
        np.sqrt(4 * np.log(2 * 5 * 2 * 2 * 4**4 / 0.001) / 400)
    )
    assert radius[0, 0, 0, 0] == 1

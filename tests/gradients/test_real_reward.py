"""`diff.reward` and `sensitivity` agree with the exact chain of counts of two-state arms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jaxrb
from jaxrb import diff
from jaxrb.model.evidence import with_moves_seen
from tests.instances import command

pytestmark = pytest.mark.slow
ARMS = 10
KEY = jax.random.key(0)
POLICY = "priority:0>1"
TO_ONE = np.array([[0.2, 0.7], [0.6, 0.9]])  # This is the chance of state 1, by state and action.
REWARDS = np.array([[0.0, 0.3], [1.0, 0.6]])


def moves_of(to_one):
    return jnp.stack([1 - to_one, to_one], -1)


def chain(to_one, rewards, pulls):
    """Return the moves of the number of arms in state 1, and its rewards. State 0 is pulled first."""
    moves, earned = np.zeros((ARMS + 1, ARMS + 1)), np.zeros(ARMS + 1)
    fewest, extra = divmod(pulls, 1)
    for whole, chance in ((int(fewest), 1 - extra), (int(fewest) + 1, extra)):
        for ones in range(ARMS + 1):
            first = min(whole, ARMS - ones)
            cells = np.array([[ARMS - ones - first, first], [ones - whole + first, whole - first]])
            law = [1.0]
            for count, p in zip(cells.ravel(), to_one.ravel(), strict=True):
                law = np.convolve(law, binom.pmf(range(count + 1), count, p))
            moves[ones] += chance * law
            earned[ones] += chance * (cells * rewards).sum() / ARMS
    return moves, earned


def average(to_one=TO_ONE, rewards=REWARDS, alpha=0.35):
    moves, earned = chain(to_one, rewards, alpha * ARMS)
    return np.linalg.matrix_power(moves, 200)[0] @ earned


def total(to_one=TO_ONE, alpha=(0.25, 0.45, 0.35), terminal=(0.0, 2.0), ones=4):
    law, value = np.eye(ARMS + 1)[ones], 0.0
    for step, share in enumerate(alpha):
        moves, earned = chain(to_one, REWARDS, share * ARMS)
        value += 0.8**step * law @ earned
        law = law @ moves
    return value + 0.8 ** len(alpha) * law @ np.linspace(*terminal, ARMS + 1)


def differences(function, name, point):
    point = np.asarray(point, float)
    steps = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    changes = [function(**{name: point + x}) - function(**{name: point - x}) for x in steps]
    return np.reshape(changes, point.shape) / 2e-6


BANDIT = jaxrb.Bandit(np.stack([1 - TO_ONE, TO_ONE], -1), REWARDS, 0.35)
TIMED = BANDIT.replace(
    horizon=3, discount=0.8, alpha=[0.25, 0.45, 0.35], terminal=[0, 2], initial=[0.6, 0.4]
)


def test_the_long_runs_slopes_are_those_of_the_exact_chain_under_jit_and_vmap():
    params = jaxrb.prepare(BANDIT, POLICY)

    def earned(to_one, rewards, alpha, key):
        model = BANDIT.replace(transitions=moves_of(to_one), rewards=rewards, alpha=alpha)
        return diff.reward(model, POLICY, params, key, ARMS, 500, 64, 20)

    slopes = jax.jit(jax.vmap(jax.value_and_grad(earned, (0, 1, 2)), (None, None, None, 0)))
    values, found = slopes(TO_ONE, REWARDS, 0.35, jax.random.split(KEY, 4))
    assert values.mean() == pytest.approx(average(), abs=2e-3)
    points = {"to_one": TO_ONE, "rewards": REWARDS, "alpha": 0.35}
    for (name, point), slope in zip(points.items(), found, strict=True):
        np.testing.assert_allclose(slope.mean(0), differences(average, name, point), 0.03, 0.01)


@pytest.fixture(scope="module")
def timed():
    return jaxrb.sensitivity(TIMED, POLICY, ARMS, replications=64_000)


def test_a_totals_slopes_are_within_their_intervals_of_the_exact_chain(timed):
    # More arms begin in state 1 when one of the six in state 0 moves there.
    right = {
        "transitions": differences(total, "to_one", TO_ONE)[..., None] * np.array([-1, 1]),
        "budgets": differences(total, "alpha", TIMED.alpha),
        "terminal": differences(total, "terminal", TIMED.terminal),
        "initial": ARMS * np.array([total(ones=3) - total(), total(ones=5) - total()]),
    }
    assert abs(timed.reward - total()) < 2 * timed.reward_ci95 < 0.005
    for name, slopes in right.items():
        assert (abs(timed.slopes[name] - slopes) < 2 * timed.ci95[name]).all(), name
        assert timed.ci95[name].max() < 0.03


def test_the_rows_rank_the_effects_beside_the_bounds_slopes(timed):
    rows = timed.rows()
    sizes = [abs(row["effect"]) for row in rows]
    assert sizes == sorted(sizes, reverse=True)
    assert len(rows) == 4 + 4 + 3 + 1 + 2
    (row,) = (x for x in rows if (x["state"], x["action"], x["next_state"]) == ("0", "pull", "1"))

    def bound(to_one):
        return jaxrb.solve_lp(TIMED.replace(transitions=np.stack([1 - to_one, to_one], -1))).value

    assert row["bound_slope"] == pytest.approx(differences(bound, "to_one", TO_ONE)[0, 1], abs=1e-3)
    assert "chance of 0 → 1 under pull" in timed._repr_html_()


def test_the_command_says_what_to_measure_next_for_a_fitted_model(tmp_path):
    seen = np.array([[5000, 5000], [10, 5000]])[..., None] * TIMED.transitions
    jaxrb.save(with_moves_seen(TIMED, seen), tmp_path / "model.json")
    words = ("--policy", POLICY, "--arms", ARMS, "--replications", 64_000, "--out", tmp_path)
    said = " ".join(command("sensitivity", tmp_path / "model.json", *words).out.split())
    assert "Measure next what follows 'rest' in '1' (10 moves so far)" in said
    assert (
        (tmp_path / "sensitivity.csv")
        .read_text()
        .splitlines()[1]
        .startswith("transitions,1,rest,1")
    )
    assert (tmp_path / "sensitivity.png").stat().st_size > 1000


def test_an_impossible_move_has_the_slope_of_a_rare_one():
    to_one = np.array([[0.0, 0.7], [0.6, 0.9]])
    model = BANDIT.replace(transitions=np.stack([1 - to_one, to_one], -1))
    params = jaxrb.prepare(model, POLICY)

    def earned(to_one):
        return diff.reward(
            model.replace(transitions=moves_of(to_one)), POLICY, params, KEY, ARMS, 500, 64, 20
        )

    right = (average(to_one + np.array([[1e-6, 0], [0, 0]])) - average(to_one)) / 1e-6
    assert jax.grad(earned)(jnp.asarray(to_one))[0, 0] == pytest.approx(right, rel=0.15)


def own_scores(params, distribution):
    return params * (1 + distribution)


@pytest.mark.long
def test_a_scored_policys_slope_in_its_parameters_is_that_of_its_simulated_reward():
    point, step = np.array([0.5, 0.0]), np.array([0.3, 0.0])
    policy = jaxrb.Scored(own_scores, point)
    slope = jax.grad(lambda x: diff.reward(BANDIT, policy, x, KEY, ARMS, 500, 128, 20))(
        jnp.asarray(point)
    )
    up, down = (
        jaxrb.simulate(BANDIT, jaxrb.Scored(own_scores, x), ARMS, 2000, 64, 20).reward[0]
        for x in (point + step, point - step)
    )
    assert slope[0] == pytest.approx((up - down) / 0.6, rel=0.08)


@pytest.mark.parametrize("draws", [True, False])
def test_a_scored_policy_gives_a_controller_its_list(draws):
    controller = jaxrb.Controller(BANDIT, jaxrb.Scored(own_scores, np.array([30.0, 0.0]), draws))
    states = np.arange(20) % 2
    pulled = controller.act(np.arange(20), states)
    assert len(pulled) == 7
    assert states[pulled].sum() <= (3 if draws else 0)  # Arms that draw may be overruled at random.


FLEET = jaxrb.example("outreach")


@pytest.mark.parametrize(
    ("model", "policy", "name", "message"),
    [
        (FLEET, "lp-index", "costs", "costs or weights"),
        (FLEET, "lp-index", "weights", "costs or weights"),
        (BANDIT, "wiql", "rewards", "sees them"),
    ],
)
def test_a_slope_that_is_not_estimated_is_refused(model, policy, name, message):
    params = jaxrb.prepare(model, policy)

    def earned(array):
        return diff.reward(model.replace(**{name: array}), policy, params, KEY, ARMS, 5)

    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(earned), getattr(model, name))


def test_second_derivatives_and_those_in_a_fixed_ranking_are_refused():
    index = jnp.array([1.0, 0.0])

    def earned(alpha, index):
        return diff.reward(BANDIT.replace(alpha=alpha), "lp-index", index, KEY, ARMS, 5)

    for other in (0, 1):
        with pytest.raises(TypeError, match="first derivatives only"):
            jax.eval_shape(jax.grad(jax.jit(jax.grad(earned)), other), 0.35, index)
    with pytest.raises(TypeError, match="only rank the arms"):
        jax.eval_shape(jax.grad(earned, 1), 0.35, index)
    with pytest.warns(jaxrb.JaxrbWarning, match="They are held"):
        jax.eval_shape(jax.grad(earned, (0, 1)), 0.35, index)
    params = jaxrb.prepare(BANDIT, "id")
    with pytest.raises(TypeError, match="log_chance"):
        jax.eval_shape(
            jax.grad(lambda x: diff.reward(BANDIT, "id", x, KEY), allow_int=True), params
        )


@pytest.mark.long
@pytest.mark.parametrize("policy", ["id", "set-expansion"])
def test_a_plan_from_the_device_drives_the_papers_policies(policy):
    bandits = jaxrb.random_bandits(3, states=3, concentration=1)

    @jax.jit
    @jax.vmap
    def ratio(bandit):
        plan = diff.plan(bandit)
        return diff.reward(bandit, policy, plan, KEY, 20, 400, 16, 50) / plan.value

    right = jaxrb.simulate(bandits, policy, 20, 400, 16, 50).ratio[:, 0]
    np.testing.assert_allclose(ratio(bandits), right, atol=0.006)

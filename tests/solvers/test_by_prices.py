"""Horizons and discounts by their prices, against the whole LP and against published figures."""

import numpy as np
import pytest

import jaxrb
from jaxrb.analysis.default_policy import default_policy
from jaxrb.model.base import spec_of
from jaxrb.solvers import lp as lp_module
from jaxrb.solvers.long_run import decomposition
from jaxrb.solvers.totals import price_search, timed, whole_lp
from tests.instances import THREE, command, stack

FLEET = jaxrb.random_fleets(types=6, seed=4)
MUST_REPAIR = jaxrb.example("maintenance").replace(alpha=0.3)
MUST_REPAIR = MUST_REPAIR.replace(
    rewards=np.where(np.eye(5)[4][:, None] * [1, 0], -np.inf, MUST_REPAIR.rewards), initial=0
)


@pytest.fixture
def only_prices(monkeypatch):
    monkeypatch.setattr(whole_lp, "fits", lambda model: False)


@pytest.fixture
def no_lp(monkeypatch, only_prices):
    monkeypatch.setattr(price_search, "MAX_CELLS", 1)


@pytest.mark.parametrize(
    "model",
    [
        FLEET.replace(discount=0.8),
        FLEET.replace(horizon=5, budgets=[[0.2, 0.1], [0, 0.1], [0.1, 0.3], [0, 0], [2, 2]]),
        THREE.replace(discount=0.8, initial=0),
        THREE.replace(horizon=6, discount=0.9, alpha=[0.4, 0, 1, 0.2, 0.9, 0.5]),
        MUST_REPAIR.replace(horizon=12),
    ],
)
def test_prices_give_the_whole_lps_certified_solution(model):
    ours, whole = (method(spec_of(model).flat) for method in (timed._by_prices, timed._whole))
    assert ours.certificate.largest_miss[0] < 3e-8
    assert ours.value == pytest.approx(whole.value, rel=3e-8)
    np.testing.assert_allclose(ours.spending[:, :4], whole.spending[:, :4], atol=1e-6)


@pytest.mark.long
def test_the_arrays_keep_an_axis_of_every_step_though_few_rows_are_stored(only_prices):
    bandits = stack(jaxrb.example("adherence"), jaxrb.example("adherence", lapse=0.02))
    bandits = bandits.replace(discount=0.999)
    lp = jaxrb.solve_lp(bandits)
    assert lp.solution.rows < 2000
    assert lp.index.shape == jaxrb.analyze(bandits).lp_index.shape == (2, bandits.length, 3)
    earned = np.einsum(
        "h,hsa,sa", 0.999 ** np.arange(bandits.length), lp[1].occupancy, bandits.rewards[1]
    )
    assert earned == pytest.approx(lp.value[1], rel=1e-7)


def test_a_search_that_stops_short_gives_a_valid_bound_and_the_gap_that_it_reached(monkeypatch):
    model = FLEET.replace(discount=0.8)
    true = jaxrb.solve_lp(model).value
    monkeypatch.setattr(whole_lp, "fits", lambda model: False)
    monkeypatch.setattr(price_search, "_MAX_STAGES", 2)
    with pytest.warns(jaxrb.JaxrbWarning, match="not proven to be the least"):
        lp = jaxrb.solve_lp(model)
    assert lp.value * (1 - lp.certificate.duality_gap) < true < lp.value


def test_a_budget_that_cannot_be_met_is_noticed(only_prices):
    with pytest.raises(jaxrb.InputError, match="cannot be met"):
        jaxrb.solve_lp(MUST_REPAIR.replace(horizon=5, initial=4))


def test_steep_costs_have_the_bound_of_serving_the_oldest_first():
    age, moves = np.arange(25), np.zeros((25, 2, 25))
    moves[age, :, np.minimum(age + 1, 24)], moves[:, 1, 0] = [1, 0.2], 0.8
    cost, shares, total = 3.0**age, np.eye(25)[0], 0
    for _ in range(40):
        pulled = np.clip(0.3 - (shares[::-1].cumsum()[::-1] - shares), 0, shares)
        total, shares = (
            total - shares @ cost,
            (shares - pulled) @ moves[:, 0] + pulled @ moves[:, 1],
        )
    model = jaxrb.Bandit(moves, -cost[:, None] * [1, 1], 0.3, horizon=40, initial=0)
    assert jaxrb.solve_lp(model).value == pytest.approx(total, rel=1e-7)


@pytest.mark.slow
def test_without_an_lp_the_ratio_is_blank_and_the_indices_and_runs_remain(no_lp):
    model = jaxrb.example("adherence").replace(discount=0.5)
    with pytest.warns(jaxrb.JaxrbWarning, match="no bound, and so no ratio, because the LP is too"):
        results = jaxrb.compare(model, ["whittle", "lp-index"], 30, replications=8)
    assert results["whittle"].reward > 0 and np.isnan(results["whittle"].ratio).all()
    assert "too large" in results["lp-index"].status[0]
    assert np.isfinite(jaxrb.analyze(model).whittle_index).all()
    assert "Whittle index" in command("analyze", "adherence", "--discount", 0.5).out
    with pytest.raises(jaxrb.InputError, match="too large"):
        jaxrb.solve_lp(model)
    patients = jaxrb.example("cohort", arms=300).replace(discount=0.5)
    assert default_policy(patients).policy == "whittle"


@pytest.mark.slow
def test_a_policy_that_uses_no_lp_never_waits_for_one(monkeypatch):
    monkeypatch.setattr(lp_module, "_QUICK_CELLS", 0)
    monkeypatch.setattr(timed, "solve", lambda model: pytest.fail("The LP was solved."))
    fleet = jaxrb.Fleet.from_bandits(
        [jaxrb.example("adherence", lapse=x) for x in (0.1, 0.2, 0.3)], 0.3
    )
    fleet = fleet.replace(discount=0.9)
    jaxrb.prepare(THREE.replace(discount=0.9), "priority:0>1>2")
    controller = jaxrb.Controller(fleet, "whittle")
    controller.act(range(6), [0, 1, 2] * 2, [0, 0, 1, 1, 2, 2])
    assert all("The Whittle index of" in row["why"] for row in jaxrb.explain(controller))


@pytest.mark.slow
def test_a_discounted_run_stops_early_and_changes_the_mean_by_far_less_than_its_interval():
    model = jaxrb.example("adherence").replace(discount=0.8)
    short, full = (
        jaxrb.simulate(model, "whittle", 30, replications=50, trace=t) for t in ([], ["pulls"])
    )
    assert short.steps[0] < 0.7 * full.steps[0] == 0.7 * model.length
    assert abs(short.reward - full.reward) < 0.01 * full.reward_ci95


@pytest.mark.slow
def test_the_gittins_indices_of_bernoulli_arms_are_the_published_ones():
    """Gittins, Glazebrook and Weber (2011) tabulate them by Beta(a, b) belief, at a discount of 0.9."""
    published = {
        (1, 1): 0.7029, (2, 1): 0.8001, (3, 1): 0.8452, (4, 1): 0.8723,
        (1, 2): 0.5001, (2, 2): 0.6346, (3, 2): 0.7072, (4, 2): 0.7539,
        (1, 3): 0.3796, (2, 3): 0.5163, (3, 3): 0.6010, (4, 3): 0.6579,
    }  # fmt: skip
    beliefs = [(a, total - a) for total in range(2, 34) for a in range(1, total)]
    state, size = {belief: s for s, belief in enumerate(beliefs)}, len(beliefs)
    moves, rewards = np.zeros((size, 2, size)), np.zeros((size, 2))
    for (a, b), s in state.items():
        moves[s, 0, s], rewards[s, 1] = 1, a / (a + b)
        moves[s, 1, state.get((a + 1, b), s)] += a / (a + b)
        moves[s, 1, state.get((a, b + 1), s)] += b / (a + b)
    found = jaxrb.diff.whittle_index(jaxrb.Bandit(moves, rewards, 0.5, discount=0.9))
    assert {belief: float(found[state[belief]]) for belief in published} == pytest.approx(
        published, abs=1e-4
    )


@pytest.mark.parametrize("objective", [{}, {"horizon": 6}, {"discount": 0.7}])
@pytest.mark.parametrize("budget", ["at-most", ("exact", "at-most")])
def test_a_large_fleets_shortcuts_leave_its_bound_as_it_is(objective, budget, monkeypatch):
    fleet = jaxrb.random_fleets(types=400, budgets=2).replace(budget=budget, **objective)
    plain = jaxrb.solve_lp(fleet)
    for solver in (price_search, decomposition):
        monkeypatch.setattr(solver, "_TYPES_WORTH_A_SAMPLE", 400)
        monkeypatch.setattr(solver, "_SAMPLED_TYPES", 40)
    monkeypatch.setattr(price_search, "_PLACES_WORTH_A_SHORTCUT", 0)
    quick = jaxrb.solve_lp(fleet)
    assert quick.certificate.largest_miss < 1e-8
    np.testing.assert_allclose(quick.value, plain.value, rtol=2e-8)

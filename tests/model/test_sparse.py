"""Large sparse models, against closed forms and an LP solver that knows nothing of jaxrb."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxrb
from tests.instances import command
from tests.laws.generator import enlarged


def queue(arrival):
    def step(length, served):
        leaves = 0.7 * served * (length > 0)
        return [length + 1, length - 1, length], [arrival, leaves, 1 - arrival - leaves], -length

    return step


def age(success, oldest=np.inf):
    return lambda h, sent: ([1, min(h + 1, oldest)], [success * sent, 1 - success * sent], -h)


def tandem(state, served):
    first, second = state
    passed = (first - 1, second + 1) if served and first and second < 34 else state
    nexts = [(min(first + 1, 34), second), passed, (first, max(second - 1, 0))]
    return nexts, [0.15, 0.5, 0.35], -first - 2 * second


@pytest.fixture(scope="module")
def stations():
    return jaxrb.explore(tandem, (0, 0), 0.32, "at-most")


def scattered(states, seed):
    """Every row has three next states anywhere, so elimination would fill the matrix in."""
    rng = np.random.default_rng(seed)

    def matrix():
        places = (np.arange(states).repeat(3), rng.integers(states, size=3 * states))
        chances = rng.dirichlet(np.ones(3), states).ravel()
        return sparse.csr_array((chances, places), (states, states))

    return jaxrb.Bandit([matrix(), matrix()], rng.random((states, 2)), 0.3)


def long_run_by_scipy(model):
    size = model.num_states
    balance = sparse.hstack([p.T - sparse.eye_array(size) for p in model.transitions.matrices])
    rows = sparse.vstack([balance, np.ones((1, 2 * size)), np.arange(2).repeat(size)[None]])
    return -optimize.linprog(
        -model.rewards.T.ravel(), A_eq=rows, b_eq=np.r_[np.zeros(size), 1, model.alpha]
    ).fun


def test_the_long_run_bound_matches_scipy(stations):
    overloaded = stations.replace(alpha=0.2)
    for model in (stations.replace(budget="exact"), overloaded, scattered(1001, 0)):
        assert jaxrb.solve_lp(model).value == pytest.approx(long_run_by_scipy(model), rel=1e-5)


def test_a_spare_budget_is_not_spent_on_pulls_that_do_nothing(stations):
    """Every job passes the first station once, and half of the pulls of a job succeed."""
    lp = jaxrb.solve_lp(stations)
    assert lp.occupancy[:, 1].sum() == pytest.approx(0.15 / 0.5)


def test_a_graph_that_is_too_wide_to_factorise_gets_the_same_bound(monkeypatch):
    model = scattered(1001, 1)
    factorised = jaxrb.solve_lp(model).value
    monkeypatch.setattr("jaxrb.solvers.arms.sparse_systems._WIDEST_BAND", 10)
    doubled = model.replace(rewards=2 * model.rewards)
    assert jaxrb.solve_lp(doubled).value == pytest.approx(2 * factorised, rel=1e-8)


def test_the_whittle_indices_of_an_age_have_their_closed_form():
    """The formula is that of Kadota and others (2018). So many states are taken in parts."""
    fractions = []
    found = jaxrb.analyze(jaxrb.explore(age(0.7, 5000), 1, 0.1), progress=fractions.append)
    h = np.arange(1, 4900)
    np.testing.assert_allclose(found.whittle_index[h - 1], 0.35 * h * (h + 1.3 / 0.7), rtol=1e-6)
    assert fractions == sorted(fractions)
    assert len(set(fractions)) > 3


def test_an_index_that_diverges_is_not_reported():
    """On a ring, pulls decide between cycles that earn different averages."""
    ring = jaxrb.explore(lambda at, pulled: ([(at + 1 + pulled) % 60], [1], at % 7 == 0), 0, 0.15)
    assert jaxrb.analyze(ring).whittle_status == "multichain"
    assert "diverges" in jaxrb.analyze(enlarged(ring)).whittle_status


def test_a_countable_queue_settles_at_its_closed_form():
    model = jaxrb.explore(queue(0.2), 0, 0.3, "at-most", countable=True)
    assert jaxrb.solve_lp(model).value == pytest.approx(-0.2 / (0.7 - 0.2))
    assert model.cut_off.has_settled
    assert model.cut_off.mass_at_edge < 1e-20


def test_an_overloaded_queue_does_not_settle():
    with pytest.warns(jaxrb.JaxrbWarning, match="not settled at 1,100 states"):
        model = jaxrb.explore(queue(0.25), 0, 0.3, "at-most", countable=True, most_states=1100)
    # The budget serves 0.21 of the 0.25 arrivals, so the LP abandons that share of the queues.
    assert model.cut_off.mass_at_edge == pytest.approx(0.16)
    assert jaxrb.solve_lp(model).value == pytest.approx(-0.16 * 1099 - 0.84 * 0.25 / 0.45, rel=1e-6)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda state, action: ([0], [0.5], 0), r"step\(0, 0\) gives \[0.5\]"),
        (lambda state, action: [0], "must return a list of next states"),
        (lambda state, action: ([[0]], [1], 0), "must be a number, a text or a tuple"),
        (queue(0.1), "More than 50 states can be reached"),
    ],
)
def test_a_faulty_step_is_named(step, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.explore(step, 0, 0.3, most_states=50)


def test_a_faulty_matrix_is_named_by_its_row():
    stay = sparse.eye_array(2000).tolil()
    stay[7, 8] = 0.5
    with pytest.raises(jaxrb.InputError, match=r"\[7, 1\]"):
        jaxrb.Bandit([sparse.eye_array(2000), stay], np.zeros((2000, 2)), 0.3)


def test_too_many_entries_are_refused_before_they_are_copied():
    empty = sparse.coo_array((10**8, 10**8))
    tracemalloc.start()
    try:
        with pytest.raises(jaxrb.InputError, match="limit is 20,000,000"):
            jaxrb.Bandit([empty, empty], [[0, 0]], 0.3)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_many_beliefs_are_sparse_and_have_the_bound_of_a_few():
    moves = [[0.8, 0.2], [0.3, 0.7]]
    channel = jaxrb.Bandit.from_matrices(moves, moves, [0, 0], [0, 1], 0.25)
    many = jaxrb.seen_on_pull(channel, ages=600)
    assert many.transitions.rows.nnz == 3 * 1200
    assert jaxrb.solve_lp(many).value == pytest.approx(
        jaxrb.solve_lp(jaxrb.seen_on_pull(channel)).value
    )


@pytest.mark.slow
def test_runs_on_counts_and_on_arms_match_a_plain_simulation(stations):
    rng = np.random.default_rng(0)
    states = [(0, 0)] * 2000
    earned = []
    for _ in range(30):
        outcomes = list(map(tandem, states, rng.random(2000) < 0.32))
        earned.append(np.mean([reward for _, _, reward in outcomes]))
        draws = rng.choice(3, 2000, p=outcomes[0][1])
        states = [nexts[k] for (nexts, _, _), k in zip(outcomes, draws, strict=True)]
    model = stations.replace(budget="exact")
    params = jaxrb.prepare(model, "random")
    run = jaxrb.rollout(model, "random", params, jax.random.key(0), 2000, 30)
    on_arms = jaxrb.simulate(model.replace(horizon=30), "random", 25, replications=80)
    assert run.reward.mean() == pytest.approx(np.mean(earned), rel=0.08)
    assert on_arms.reward[0] == pytest.approx(np.sum(earned), rel=0.08)


@pytest.mark.slow
def test_a_queue_in_continuous_time_has_the_mean_length_of_an_mm1_queue():
    def step(length, served):
        return [min(length + 1, 1000), length - 1], [1, 4 * served * (length > 0)], -length

    model = jaxrb.explore(step, 0, 0.95, "at-most", rates=True)
    assert jaxrb.solve_lp(model).value == pytest.approx(-1 / 3)
    run = jaxrb.simulate(model, "lp-index", 20, 100, 4, 10)
    assert run.reward[0] == pytest.approx(-1 / 3, rel=0.1)


@pytest.mark.slow
def test_a_controller_takes_tuples_as_states(stations):
    controller = jaxrb.Controller(stations, "lp-index")
    assert controller.act("abc", [(0, 3), (6, 0), (1, 9)], pulls=1) == ["b"]


def test_analyze_summarises(stations, tmp_path):
    jaxrb.save(stations, path := tmp_path / "stations.npz")
    printed = command("analyze", str(path)).out
    assert "and 1,195 more" in printed
    assert len(printed.splitlines()) < 70


@pytest.mark.long
def test_the_report_recommends_a_policy(stations, tmp_path):
    jaxrb.save(stations, path := tmp_path / "stations.npz")
    words = ["--arms", "50", "--policies", "lp-index,random", "--steps", "500", "--json"]
    found = command("report", str(path), "--out", str(tmp_path / "report.html"), *words).json
    assert found["recommended"] == "lp-index"

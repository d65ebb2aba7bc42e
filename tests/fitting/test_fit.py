import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrb

STATES, ACTIONS = ["bad", "fair", "good"], ["wait", "fix"]
TRUTH = jaxrb.random_bandits(2, 3, 1.0)
MONDAY = datetime.date(2025, 11, 3)
MIDNIGHT = datetime.datetime(2026, 10, 25)
pytestmark = pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")


def log(arms=12, periods=14, truth=(0,), seed=0):
    """Rows of id, period, state, action, reward and group, shuffled."""
    rng, rows = np.random.default_rng(seed), []
    for arm in range(arms):
        state, group = arm % 3, truth[arm % len(truth)]
        for period in range(periods):
            action = int(rng.random() < 0.4)
            rows.append(
                (
                    f"u{arm}",
                    period,
                    STATES[state],
                    ACTIONS[action],
                    state - action + rng.integers(2),
                    f"g{arm % len(truth)}",
                )
            )
            state = rng.choice(3, p=TRUTH.transitions[group, state, action])
    return [rows[i] for i in rng.permutation(len(rows))]


def plain_counts(rows):
    at = {row[:2]: row for row in rows}
    seen = Counter(
        (row[2], row[3], at[row[0], row[1] + 1][2])
        for row in at.values()
        if (row[0], row[1] + 1) in at
    )
    return np.array([[[seen[s, a, t] for t in STATES] for a in ACTIONS] for s in STATES])


def fitted(tmp_path, rows, spell=str, header="id;date;state;action;reward;site", **options):
    lines = [header, *(";".join(map(str, (row[0], spell(row[1]), *row[2:]))) for row in rows)]
    (path := tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    return jaxrb.fit(path, **{"pull": "fix", "alpha": 0.25} | options)


def weekly(style):
    return lambda period: (MONDAY + datetime.timedelta(weeks=period)).strftime(style)


def monthly(style, day=1):
    return lambda period: datetime.date(
        2025 + (8 + period) // 12, (8 + period) % 12 + 1, day
    ).strftime(style)


SPELLINGS = [
    str,
    "Week {}".format,
    "week-{}".format,
    lambda period: f"t{period - 5}",
    lambda period: f"day {period - 5}",
    lambda period: 45964 + 7 * period,
    lambda period: f"{45964.25 + period + 0.1 * (period * 3 % 5):.5f}",
    lambda period: 1767225600 + 86400 * period + 9000 * (period * 3 % 5),
    *map(
        weekly,
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d %B %Y",
            "%b %d, %Y",
            "%a %d-%b-%y",
            "%Y%m%d",
            "%G-W%V",
            "%G%V",
            "%y-%m-%d",
            "%d-%m-%y",
            "%y/%m/%d",
            "%b %d",
            "%d %B",
            "%d.%m",
            "%m.%d",
            "%d/%m",
            "%d%m%Y",
            "%m%d%Y",
            "%d%m%y",
            "%y%m%d",
        ],
    ),
    *map(monthly, ["%Y-%m", "%m/%Y", "%B %Y", "%b-%y", "%Y%m", "%d/%m/%Y", "%m/%d/%Y"]),
    *map(monthly, ["%b %y", "%m.%y", "%y-%m", "%m%Y"]),
    lambda period: int(weekly("%d%m%Y")(period)),
    # A daily round that is sometimes logged after midnight.
    lambda period: MIDNIGHT + datetime.timedelta(period, minutes=[-20, 15, 5][period % 3]),
    # Hourly rows through the night in which the clocks go back.
    lambda period: (
        (MIDNIGHT + datetime.timedelta(hours=period - 5))
        .replace(tzinfo=datetime.UTC)
        .astimezone(datetime.timezone(datetime.timedelta(hours=2 - (period > 5))))
        .isoformat()
    ),
    lambda period: f"{MONDAY + datetime.timedelta(period)} {6 + 7 * period % 12}:30",
    lambda period: (
        f"{datetime.datetime(2026, 1, 1) + datetime.timedelta(hours=6 * period):%Y-%m-%dT%H:%M:%SZ}"
    ),
    lambda period: f"Q{period % 4 + 1} {2020 + period // 4}",
    lambda period: (
        weekly("%d. %B %Y")(period).replace("December", "Dezember").replace("January", "Januar")
    ),
]


@pytest.mark.parametrize("spell", SPELLINGS, ids=lambda spell: str(spell(5)))
def test_only_consecutive_periods_count_however_they_are_spelt(spell, tmp_path):
    rows = log()[9:]
    found = fitted(tmp_path, rows, spell, prior=0)
    np.testing.assert_array_equal(found.counts, wanted := plain_counts(rows))
    np.testing.assert_allclose(found.model.transitions, wanted / wanted.sum(-1, keepdims=True))
    means = [
        [np.mean([row[4] for row in rows if row[2:4] == (s, a)]) for a in ACTIONS] for s in STATES
    ]
    np.testing.assert_allclose(found.model.rewards, means)


def test_gaps_duplicates_and_dropped_rows_are_reported(tmp_path):
    rows = sorted(log())
    kept = [row for row in rows if row[:2] not in (("u1", 5), ("u2", 3), ("u3", 7), ("u4", 2))]
    extra = [
        kept[0],
        ("u2", 3, "bad", "fix", 0, ""),
        ("u2", 3, "good", "fix", 0, ""),
        ("u3", 7, "N/A", "fix", 0, ""),
        ("u4", "soon", "bad", "fix", 0, ""),
    ]
    with pytest.warns(jaxrb.JaxrbWarning) as caught:
        found = fitted(tmp_path, kept + extra)
    np.testing.assert_array_equal(found.counts, plain_counts(kept))
    assert found.rows == {
        "rows": 169,
        "moves": plain_counts(kept).sum(),
        "gaps": 4,
        "duplicates": 3,
        "dropped": 2,
    }
    said = " ".join(str(warning.message) for warning in caught)
    assert all(
        text in said
        for text in (
            "4 gaps",
            "disagree (lines 167, 168)",
            "could not be read (line 170)",
            "'site'",
        )
    )


def test_a_row_without_data_is_named(tmp_path):
    rows = [row for row in log() if row[2:4] != ("good", "fix")]
    with pytest.warns(jaxrb.JaxrbWarning, match="No move was ever seen after 'fix' in 'good'"):
        found = fitted(tmp_path, rows, prior=0)
    assert found.thin_rows()[0] == {"state": "good", "action": "fix", "moves": 0}
    np.testing.assert_array_equal(*found.model.transitions[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pull": "repair"}, "'repair' is not one of"),
        ({"alpha": None}, "Give the budget"),
        ({"header": "id;date;state;action;score;site"}, "--rewards"),
        ({"header": "id;date;state;action;reward;cost"}, "beside the rewards"),
        ({"header": "who;date;state;action;reward;site"}, "no column 'id'.*--columns"),
        ({"spell": monthly("%B")}, "not a date with a year"),
        ({"spell": lambda period: ["13/01/2026", "01/14/2026"][period % 2]}, "different places"),
        ({"by": "region"}, "no column 'region'"),
    ],
)
def test_refusals(options, message, tmp_path):
    with pytest.raises(jaxrb.InputError, match=message):
        fitted(tmp_path, log(), **options)


def test_a_data_frame_with_titles_of_its_own():
    frame = pd.DataFrame(log(), columns=["Pump", "When", "Health", "action", "cost", "site"])
    frame["When"] = pd.Timestamp(MONDAY) + pd.to_timedelta(frame["When"], "W")
    found = jaxrb.fit(
        frame, "fix", pulls=3, columns={"id": "Pump", "date": "When", "state": "Health"}
    )
    np.testing.assert_array_equal(found.counts, plain_counts(log()))
    assert (found.model.alpha, found.period) == (0.25, "7 days") and found.model.rewards[2, 0] < -2


def test_groups_are_shrunk_as_far_as_they_are_alike(tmp_path):
    alike, unlike = (
        fitted(tmp_path, log(60, 30, truth), by="site") for truth in ((0,) * 6, (0, 1) * 3)
    )
    assert alike.shrinkage > 10 * unlike.shrinkage
    plain = fitted(tmp_path, log(60, 30, (0,) * 6), by="site", prior=0).model
    errors = [
        abs(model.transitions - TRUTH.transitions[0]).mean() for model in (alike.model, plain)
    ]
    assert errors[0] < 0.7 * errors[1] and plain.types == tuple(f"g{k}" for k in range(6))


def test_draws_follow_the_dirichlet_posterior(tmp_path):
    found = fitted(tmp_path, log(), prior=0.5)
    draws, weights = found.draw(3000).transitions, found.counts + 0.5
    for cell in np.ndindex(weights.shape):
        law = stats.beta(weights[cell], weights[cell[:2]].sum() - weights[cell])
        assert stats.kstest(draws[:, *cell], law.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_the_assessment_covers_the_truth_and_asks_for_the_row_that_is_thin(tmp_path):
    rows = log(60, 60)
    thin = [row for row in rows if row[2:4] == ("fair", "fix")]
    found = fitted(tmp_path, [row for row in rows if row[2:4] != ("fair", "fix")] + thin[:4])
    sure = found.assess(draws=64)
    truth = TRUTH[0].replace(rewards=np.arange(3)[:, None] - [0, 1] + 0.5, alpha=0.25)
    assert sure.upper_bound.min() < jaxrb.solve_lp(truth).value < sure.upper_bound.max()
    assert (sure.reward < sure.upper_bound + 0.01).all() and sure.regret.mean() > 0
    assert np.unravel_index(sure.worth_of_data.argmax(), (3, 2)) == (1, 1) and sure.same_order < 1

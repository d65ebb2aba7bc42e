"""Present a fitted model and its assessment as tables, sentences and JSON."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrb.fitting.assessment import Assessment
from jaxrb.fitting.posterior import Fit
from jaxrb.model.base import Model, spec_of
from jaxrb.model.evidence import (
    FEW_MOVES,
    effect_in_words,
    in_the_logs_words,
    left_out_of_the_ranges,
    mean_rewards_in_words,
    moves_by_row,
    row_in_words,
    row_labels,
)
from jaxrb.model.labels import action_labels, state_labels, type_labels
from jaxrb.model.notes import Interval, Ranges
from jaxrb.reporting.formatting import RewardTerms, TextTable, counted, number, some
from jaxrb.reporting.phases import sequence_in_words

BIAS = (
    "If past actions were chosen on something that the state leaves out, such as who seemed worse, then the "
    "effect of an action that was fitted from a history is biased, and no amount of the same data mends that."
)
_MAX_ROWS = 60
_MAX_COLUMNS = 8
_BEST_ROWS = 3


def evidence(fit: Fit) -> Iterator[str]:
    """Yield what the history shows of the pulls, and of the features if there are any."""
    yield effect_in_words(fit.model) or ""
    if fit.features is not None:
        gain, by_feature = fit.features
        figure = f"{number(gain.median, 2)} (95% interval: {number(gain.low, 2)} to {number(gain.high, 2)})"
        verdict = (
            "predict the moves of held-out arms better"
            if gain.low > 0
            else "are not shown to predict held-out arms better"
        )
        text = f"The features {verdict} than the pooled model: the log-likelihood of a move gains {figure}."
        ranked = sorted(by_feature, key=lambda title: -by_feature[title].median)
        matter = [repr(title) for title in ranked if by_feature[title].low > 0 and gain.low > 0]
        others = [repr(title) for title in ranked if repr(title) not in matter]
        text += f" Those that matter, the most first, are {some(matter)}." if matter else ""
        yield in_the_logs_words(
            fit.model, text + (f" No use is shown for {some(others)}." if matter and others else "")
        )


def ranges_of(assessment: Assessment) -> Ranges:
    bound, reward = (
        Interval(*map(float, _interval(x).values()))
        for x in (assessment.upper_bound, assessment.reward)
    )
    return Ranges(bound, reward, assessment.same_order)


def ranges_in_words(model: Model) -> Iterator[str]:
    """Yield what the fit found of how sure the model is, if it measured that."""
    if (ranges := model._notes.ranges) is not None:
        terms = RewardTerms.of(ranges.upper_bound.median)
        reward, bound = (
            " to ".join(map(number, sorted(terms.sign * x for x in span[1:])))
            for span in ranges[1::-1]
        )
        yield (
            f"Other models could have given the same history. With the fit's own budget, in 90% of them the "
            f"index rule {terms.verb} from {reward}, and the best {terms.noun} for one who knew "
            f"that model is from {bound}."
            + (
                f" In {ranges.same_order:.0%} of them the order of priority is the same."
                if model.num_types == 1
                else ""
            )
        )
        yield from left_out_of_the_ranges(model)


def summary(fit: Fit) -> str:
    rows = fit.rows
    arms = counted(fit.ids or fit.arms, "arm")
    if fit.ids not in (None, fit.arms):
        arms += f", at most {fit.arms:,} at a time,"
    text = (
        f"{rows['rows']:,} rows of {arms} gave "
        f"{counted(rows['moves'], 'move')}, one every {fit.period.removeprefix('1 ')}. "
        f"Gaps: {rows['gaps']:,}. Duplicates: {rows['duplicates']:,}. Dropped: {rows['dropped']:,}."
    )
    if fit.shrinkage:
        target = "the prediction from its features" if fit.features else "the pooled model"
        text += f" Each row of a type is shrunk toward {target} by {number(fit.shrinkage)} moves."
    if fit.model.phase_names:
        text += f" {sequence_in_words(fit.model)} The first step is the next one to be decided."
    if fit.model._notes.has_gaps and (fit.counts % 1).any():
        text += " Moves across gaps are counted below as the one-period moves that they are worth."
    if fit.mean_rewards and fit.mean_rewards.agree:  # Otherwise there has been a warning.
        text += f" {mean_rewards_in_words(fit.model)}"
    return in_the_logs_words(fit.model, text)


def _is_pooled(fit: Fit) -> bool:
    """Say whether the types have too many rows to list, so that they are shown together."""
    return fit.model.num_types > 1 and fit.counts[..., 0].size > _MAX_ROWS


def _rows_to_show(fit: Fit) -> tuple[list[dict[str, str]], np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's labels, counts, chances and reward. Types shown together are averaged."""
    model = fit.model
    counts = fit.counts
    chances = spec_of(model).kernel.dense.reshape(counts.shape)
    rewards = spec_of(model).rewards.reshape(counts.shape[:-1])
    if not _is_pooled(fit):
        names = fit.row_names()
    else:
        axes = {
            "phase": model.phase_names,
            "state": state_labels(model),
            "action": action_labels(model),
        }
        labels = {title: own for title, own in axes.items() if own}
        names = [dict(zip(labels, row, strict=True)) for row in itertools.product(*labels.values())]
        counts = counts.sum(-4)
        chances = chances.mean(-4)
        rewards = rewards.mean(-3)
    return names, counts.reshape(len(names), -1), chances.reshape(len(names), -1), rewards.ravel()


def _note(fit: Fit, state: str, moves: float) -> str:
    if state in fit.final_states:
        return "final"
    if state in fit._replaced_states:
        return "replaced"
    if not moves:
        return "no data"
    return "little data" if moves < FEW_MOVES else ""


def count_table(fit: Fit) -> TextTable:
    """Tabulate the fitted rows with their counts; only the first ones, if there are many."""
    states = state_labels(fit.model)
    terms = RewardTerms.of(spec_of(fit.model).rewards.min(), spec_of(fit.model).rewards.max())
    shown = states if len(states) <= _MAX_COLUMNS else ()
    names, *arrays = _rows_to_show(fit)
    rows = [
        [
            *row.values(),
            f"{round(seen.sum()):,}",
            *(f"{100 * p:.0f}%" for p in chances[: len(shown)]),
            number(terms.sign * reward),
            _note(fit, row["state"], seen.sum()),
        ]
        for row, seen, chances, reward in zip(names[:_MAX_ROWS], *arrays, strict=False)
    ]
    return TextTable(
        [*names[0], "moves", *(f"to {state}" for state in shown), terms.noun, "note"], rows
    )


def thin_rows(fit: Fit) -> Iterator[str]:
    """Yield what the table leaves out, and which rows have little or no data behind them."""
    names, counts, _, _ = _rows_to_show(fit)
    if _is_pooled(fit):
        yield (
            f"The table shows the {fit.model.num_types:,} types together. Each one's own rows are in "
            "the model's file, with their counts if it is a table."
        )
    elif (hidden := len(names) - _MAX_ROWS) > 0:
        yield f"{hidden:,} more rows are in the model's file, with their counts if it is a table."
    noted = [
        (row_in_words(row), round(moves), _note(fit, row["state"], moves))
        for row, moves in zip(names, counts.sum(1), strict=True)
    ]
    if none := [row for row, _, note in noted if note == "no data"]:
        yield f"No data: {some(none)}."
    if little := [f"{row} ({moves})" for row, moves, note in noted if note == "little data"]:
        yield f"Little data, under {FEW_MOVES} moves: {some(little)}."
    if _is_pooled(fit) and (thin := int((moves_by_row(fit.model) < FEW_MOVES).sum())):
        yield (
            f"Of the types' own {fit.counts[..., 0].size:,} rows, {thin:,} have under {FEW_MOVES} "
            "moves behind them."
        )


def advice_on_settings(fit: Fit, budget: str | None) -> Iterator[str]:
    """Point out the defaults that are probably not what the user means."""
    if fit.final_states and not fit.model.length:
        yield (
            f"Arms that reach {fit.final_states[0]!r} never come back, so the long-run average may "
            "see nothing else. Give --discount or --horizon to count what happens before that."
        )
    if budget is None and spec_of(fit.model).budgets.all_exact and not fit.model._notes.unmeasured:
        yield (
            "The model must use every pull, even where a pull does harm. If pulls may go unused, "
            "give --budget at-most."
        )


def _interval(values: np.ndarray) -> dict[str, float]:
    low, median, high = np.nanquantile(values, [0.05, 0.5, 0.95])
    return {"median": median, "low": low, "high": high}


def _row_name(fit: Fit, row: int) -> dict[str, str]:
    place = np.unravel_index(row, fit.counts.shape[:-1])
    return row_labels(spec_of(fit.model), tuple(map(int, place)))


def _places(fit: Fit) -> list[str]:
    spec = spec_of(fit.model)
    of_types = [f" ({label})" for label in type_labels(spec)] if spec.has_types else [""]
    states = list(map(repr, state_labels(spec)))
    return [state + of_type for of_type in of_types for state in states]


def _wanted_rows(fit: Fit, assessment: Assessment) -> list[dict[str, Any]]:
    """List the rows on which more data would help most."""
    information, doubt, seen = (
        x.ravel() for x in (assessment.worth_of_data, assessment.share_of_doubt, fit.counts.sum(-1))
    )
    negligible = 1e-4 * np.nanstd(assessment.upper_bound)
    order = np.lexsort((-doubt, -np.where(information > negligible, information, 0)))[:_BEST_ROWS]
    return [
        _row_name(fit, i)
        | {"moves": int(seen[i]), "worth": information[i], "share_of_doubt": doubt[i]}
        for i in order.tolist()
    ]


def how_sure(fit: Fit, assessment: Assessment) -> Iterator[str]:
    """Yield the paragraphs that say how far the answers vary over the posterior."""
    terms = RewardTerms.of(np.median(assessment.upper_bound))
    places = _places(fit)
    order = np.argsort(assessment.rank)

    def span(values: np.ndarray) -> str:
        found = _interval(terms.sign * values)
        return f"{number(found['median'])} ({number(found['low'])} to {number(found['high'])})"

    yield (
        f"Over {len(assessment.reward):,} models that the history could have come from, with 90% of "
        f"them in brackets: the best possible {terms.noun} is {span(assessment.upper_bound)} "
        f"{fit.model.objective.measure}, and the rule planned on the estimate {terms.verb} "
        f"{span(assessment.reward)} with {counted(assessment.arms, 'arm')}."
    )
    yield (
        "Knowing the true model would improve that rule by "
        f"{number(max(np.nanmean(assessment.regret), 0), 2)} on average."
    )
    if len(order) > 1:
        when = " at the first step" if fit.model.phase_names else ""
        text = (
            f"The order of priority{when} is {some([places[i] for i in order], ' > ')}, as in "
            f"{assessment.same_order:.0%} of the models."
        )
        swaps = (assessment.ranks[:, order[:-1]] > assessment.ranks[:, order[1:]]).mean(0)
        if swaps[k := int(swaps.argmax())] > 0:
            text += (
                f" The least sure place in it is {places[order[k]]} before {places[order[k + 1]]}, "
                f"reversed in {swaps[k]:.0%}."
            )
        yield text
    wanted = [
        f"{row_in_words(row)} ({counted(row['moves'], 'move')} so far)"
        for row in _wanted_rows(fit, assessment)
    ]
    yield f"More data would help most on {', then '.join(wanted)}."


def as_json(fit: Fit, assessment: Assessment | None) -> dict[str, Any]:
    seen = fit.counts.sum(-1).ravel().round().astype(int)
    document: dict[str, Any] = {
        "arms": fit.arms,
        "ids": fit.ids,
        "mean_rewards": fit.mean_rewards and fit.mean_rewards._asdict(),
        "period": fit.period,
        **fit.rows,
        "shrinkage": fit.shrinkage,
        "final_states": fit.final_states,
        "gain": fit.gain and fit.gain._asdict(),
        "gain_over_chance": fit.gain_over_chance and fit.gain_over_chance._asdict(),
        "evidence": effect_in_words(fit.model),
        "features": fit.features
        and {
            "gain": fit.features.gain._asdict(),
            "by_feature": {title: x._asdict() for title, x in fit.features.by_feature.items()},
        },
    }
    document |= {
        "counts": [row | {"moves": n} for row, n in zip(fit.row_names(), seen, strict=True)],
        "thin": fit.thin_rows(),
    }
    if assessment is None:
        return document | {"assessment": None}
    places = [
        {k: v for k, v in row.items() if k not in ("phase", "action")}
        for row in fit.row_names()[:: fit.model.num_actions]
    ]
    order = [
        places[i] | {"same_place": (assessment.ranks[:, i] == assessment.rank[i]).mean()}
        for i in np.argsort(assessment.rank)
    ]
    spans = {
        name: _interval(getattr(assessment, name)) for name in ("upper_bound", "reward", "regret")
    }
    found = {
        "draws": len(assessment.reward),
        **spans,
        "order": order,
        "same_order": assessment.same_order,
    }
    return document | {"assessment": found | {"more_data": _wanted_rows(fit, assessment)}}

"""The counts behind a fitted model, which travel with it so that advice can carry their doubt.

The counts are not a leaf of the model's pytree. They survive `replace`, `jax.tree.map`, `save` and
`load`, unless the transitions change, and no computation on a device ever sees them.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.model.base import AnyModel, Model, spec_of, spec_without_rules, with_arrays
from jaxrb.model.errors import warn
from jaxrb.model.labels import action_labels, state_labels, type_labels
from jaxrb.model.notes import Interval
from jaxrb.model.spec import Spec

# A row with fewer moves than this has chances that are uncertain by about a tenth or more.
FEW_MOVES = 20


def with_moves_seen(model: AnyModel, counts: Float[np.ndarray, "*T S A S"]) -> AnyModel:
    """Attach the number of moves behind each transition. NaN marks a row that was not estimated."""
    return with_arrays(model, _moves_seen=counts)


def with_notes(model: AnyModel, **changes: Any) -> AnyModel:
    return with_arrays(model, _notes=dataclasses.replace(model._notes, **changes))


def moves_by_row(model: Model) -> Float[np.ndarray, "*T S A"]:
    """Return the moves behind each row of transitions, or infinity if the row was not estimated."""
    if model._moves_seen is None:
        return np.full(model.rewards.shape, np.inf)
    counts = model._moves_seen
    is_given = np.isnan(counts).all(-1) | (model.rewards == -np.inf)
    moves = np.nansum(counts, -1)
    if (regression := model._notes.regression) and regression.features:
        # The features' prediction stands for some of the other arms' moves.
        moves = moves + np.minimum(regression.strength, moves.sum(-3, keepdims=True)).round()
    return np.where(is_given, np.inf, moves)


def row_labels(spec: Spec, row: tuple[int, ...]) -> dict[str, str]:
    """Return the labels of a row's state and action, after those of any phase and type."""
    labels = {"state": state_labels(spec)[row[-2]], "action": action_labels(spec)[row[-1]]}
    if spec.has_types:
        labels = {"type": type_labels(spec)[row[-3]]} | labels
    return {"phase": spec.phase_names[row[0]]} | labels if spec.phase_names else labels


def row_in_words(labels: Mapping[str, object]) -> str:
    of_type = f" for {labels['type']!r}" if "type" in labels else ""
    when = f" in the phase {labels['phase']!r}" if "phase" in labels else ""
    return f"{labels['action']!r} in {labels['state']!r}{of_type}{when}"


def doubt_in_words(model: Model) -> str | None:
    """Say which rows of a fitted model rest on little or no data, if any do."""
    if model._notes.beliefs:
        return model._notes.beliefs.doubt
    moves = moves_by_row(model)
    if not (count := int((moves < FEW_MOVES).sum())):
        return None
    thinnest = np.argsort(moves, None, kind="stable")[: min(count, 5)]
    named = [
        f"{row_in_words(row_labels(spec_of(model), row))} ({moves_in_words(moves[row])})"
        for row in zip(
            *(axis.tolist() for axis in np.unravel_index(thinnest, moves.shape)), strict=True
        )
    ]
    more = f", and {count - len(named):,} more" if count > len(named) else ""
    return (
        f"This advice rests on little data, and more could change it. The history had under "
        f"{FEW_MOVES} moves after {', '.join(named)}{more}."
    )


def moves_in_words(moves: float) -> str:
    count = round(moves)
    return f"{count:,} move{'s' if count != 1 else ''}" if count else "no data"


_OUR_WORDS = re.compile(
    r"""(“.*?”|(?<!\w)'.*?'(?!\w)|".*?")|(?<![\w-])(an? )?(arm|step)(s?)\b""", re.IGNORECASE
)
_PLURALS = {"person": "people", "child": "children", "bus": "buses", "beneficiary": "beneficiaries"}


def in_the_logs_words(model: Model, text: str) -> str:
    """Say "patient" and "week" in place of "arm" and "step" if the history did. Quoted labels are kept."""

    def replaced(found: re.Match[str]) -> str:
        quoted, article, word, plural = found.groups()
        if quoted:
            return quoted
        noun = model._notes.arm_noun if word.lower() == "arm" else model._notes.step_noun
        noun = _PLURALS.get(noun, f"{noun}s") if plural else noun
        if article:
            noun = f"{'an' if re.match('[aeio]|hour', noun) else 'a'} {noun}"
        return noun.capitalize() if found[0][0].isupper() else noun

    return _OUR_WORDS.sub(replaced, text)


def _amount(found: Interval) -> str:
    return f"{found.median:.3g} (95% interval: {found.low:.3g} to {found.high:.3g})"


def _left_out(model: Model, figures: str, others: Mapping[str, object]) -> list[str]:
    """Say that some `figures` of a fit leave out the model's rules, its fairness and the `others`."""
    features = {**others, "the programme's rules": model.rules, "fairness": model.fairness}
    if not (names := [name for name, is_present in features.items() if is_present]):
        return []
    return [f"{figures} leave out {' and '.join(names)}, so the real ones may be lower or higher."]


def left_out_of_the_ranges(model: Model) -> list[str]:
    return _left_out(model, "Those figures", {})


def _left_out_of_the_effect(model: Model) -> list[str]:
    others = {
        "the changes from phase to phase": model.phase_names,
        "the groups' floors": spec_without_rules(model).budgets.is_group_floor.any(),
    }
    return _left_out(model, "Those gains", others)


def effect_in_words(model: Model) -> str | None:
    """Say whether a fitted model's history shows that pulls help, and how much."""
    if (effect := model._notes.effect) is None:
        reason = model._notes.unmeasured
        return reason and f"The history cannot show whether pulls help, since {reason}."
    figures = (
        f"Judged on {'arms' if effect.by_arms else 'steps'} that it was not fitted to, and with the fit's "
        f"budget, the rule gains {_amount(effect.gain)} {effect.measure} over doing nothing, and "
        f"{_amount(effect.over_chance)} over choosing at random."
    )
    if effect.gain.low > 0:
        verdict = "The history shows that pulls help"
        verdict += (
            "."
            if effect.over_chance.low > 0
            else ", but not that the rule beats choosing at random."
        )
    elif effect.gain.high < 0:
        verdict = "The history does not show that pulls help: it suggests that they do harm."
    else:
        verdict = (
            "The history does not show that pulls help, so any gain that the model promises "
            "may be noise."
        )
    return in_the_logs_words(model, " ".join([verdict, figures, *_left_out_of_the_effect(model)]))


def mean_rewards_in_words(model: Model) -> str | None:
    """Set the mean reward of a fitted model beside that of its log, and say if they disagree."""
    if (means := model._notes.mean_rewards) is None:
        return None
    figures = (
        f"The log's own mean reward is {means.logged:.3g} per arm and step, and with the log's start and "
        f"actions the model gives {means.modelled:.3g}."
    )
    if means.agree:
        return in_the_logs_words(model, figures)
    return in_the_logs_words(
        model,
        f"The model does not give back its log, so its figures and its advice are in doubt. {figures} "
        "The log was probably misread: see the warnings of jaxrb fit for what it may need.",
    )


def lacks_evidence(model: Model) -> bool:
    """Say whether a model was fitted to a history that does not show pulls to help."""
    effect = model._notes.effect
    return bool(model._notes.unmeasured) if effect is None else effect.gain.low <= 0


def warn_if_no_evidence(model: Model) -> None:
    if lacks_evidence(model):
        warn(effect_in_words(model) or "")
    warn_if_unlike_its_log(model)


def warn_if_unlike_its_log(model: Model) -> None:
    if model._notes.mean_rewards and not model._notes.mean_rewards.agree:
        warn(mean_rewards_in_words(model) or "")

"""Work out which of a file's actions is action 0, the one that uses no budget."""

from collections.abc import Iterable

from jaxrb.files.cells.text import fold, keyword
from jaxrb.model.arguments import Integer
from jaxrb.model.errors import InputError

_PULL_WORDS = ("pull", "active", "activate", "act", "yes", "true", "on")
_REST_WORDS = (
    "rest",
    "passive",
    "idle",
    "wait",
    "no",
    "false",
    "off",
    "none",
    "nothing",
    "donothing",
    "skip",
)

# Each folded label maps to its first spelling, and the line of that spelling.
Spellings = dict[str, tuple[str, Integer | str]]


def means_rest(label: str) -> bool:
    """Say whether an action's label plainly means that nothing is done."""
    return keyword(label) in ("0", *_REST_WORDS) or fold(label).startswith(("no ", "not "))


def first_spellings(labelled: Iterable[tuple[Integer | str, str]]) -> Spellings:
    """Collect the distinct labels of (line, label) pairs, whatever their case."""
    written: dict[str, Integer | str] = {}
    for line, label in labelled:
        written.setdefault(label, line)
    found: Spellings = {}
    for label, line in written.items():
        found.setdefault(fold(label), (label, line))
    return found


def listing(found: Spellings) -> str:
    return ", ".join(f"{label!r:.40} (line {line})" for label, line in list(found.values())[:6])


def order_actions(found: Spellings, pull: str | None, rest: str | None) -> list[str]:
    """Return the folded labels of the actions, with the one that rests first."""
    for kind, label in (("pull", pull), ("rest", rest)):
        if label is not None and fold(label) not in found:
            raise InputError(f"the {kind} action {label!r} is not one of {listing(found)}.")
    if rest is not None:
        return sorted(found, key=lambda label: label != fold(rest))
    if pull is not None and len(found) == 2:
        return sorted(found, key=lambda label: label == fold(pull))
    for numbers in ([f"{number}{ending}" for number in range(len(found))] for ending in ("", ".0")):
        if set(found) == set(numbers):
            return numbers
    leaning = {
        label: (keyword(label) in _PULL_WORDS) - (keyword(label) in _REST_WORDS) for label in found
    }
    first, *others = order = sorted(found, key=leaning.__getitem__)
    if leaning[first] == leaning[others[0]]:
        question, setting = (
            ("uses the budget", "pull") if len(found) == 2 else ("uses no budget", "rest")
        )
        raise InputError(
            f"which of {listing(found)} {question}? Add a line such as '{setting},NAME' above the header"
            + (", or give it with --pull." if setting == "pull" else ".")
        )
    return order

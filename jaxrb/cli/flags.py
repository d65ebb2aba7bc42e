"""The flags that change a model, which every command that takes a model shares."""

import dataclasses
import functools
import inspect
import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli.options import items, number, pairs
from jaxrb.model.errors import InputError

_WHOLE_RULES = ("cooldown", "max_pulls", "max_wait")
OF_THE_RULES = (*_WHOLE_RULES, "switching_cost")
_OF_FAIRNESS = ("fairness", "reward_floors", "groups")
_TRANSFORMING = ("floors", "seen_on_pull", *OF_THE_RULES, *_OF_FAIRNESS)


def _option(text: str) -> Any:
    return typer.Option(help=text)


def _one_or_list(flag: str, text: str) -> Any:
    """Read a number or a list of numbers. A single comma between digits is a decimal mark, as in 0,4."""
    is_list = (
        ";" in text
        or text.count(",") > 1
        or ("," in text and (flag == "--pulls" or bool({*"./% "} & {*text[: text.index(",") + 2]})))
    )
    parts = text.split(";") if ";" in text else items(text)
    return [number(flag, part) for part in parts] if is_list else number(flag, text)


def _by_group(flag: str, text: str | None) -> float | dict[str, float] | None:
    """Read one number for all the groups, or a number for each by its label."""
    if text is None:
        return None
    if "=" not in text:
        return number(flag, text)
    return {group: number(flag, value) for group, value in pairs(flag, text).items()}


def _is_example(name: str) -> bool:
    if "." in name or os.sep in name:  # A path is recognised without waiting for JAX.
        return False
    from jaxrb.model.catalogue.examples import EXAMPLES

    return name in EXAMPLES


def _is_of_true_states(start: Any, model: Any) -> bool:
    """Say whether `--initial` speaks of a model's own states, rather than of the beliefs about them."""
    from jaxrb.model.labels import state_labels

    if isinstance(start, list):
        return len(start) == model.num_states
    return start in ("uniform", *state_labels(model))


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    """The flags as they were typed."""

    alpha: Annotated[
        str | None,
        _option(
            "The fraction of arms to pull, such as 0.2, 20% or 1/5; or one for each step or phase."
        ),
    ] = None
    pulls: Annotated[
        str | None, _option("The budget as a number of pulls, in place of --alpha.")
    ] = None
    budget: Annotated[
        str | None,
        _option(
            "exact or at-most; in a fleet also at-least or total, or one for each budget. "
            "[default: the model's]"
        ),
    ] = None
    budgets: Annotated[str | None, _option("A fleet's, for each arm and step, as in 0.1,0.05.")] = (
        None
    )
    floors: Annotated[
        str | None,
        _option(
            "Each group's least share of the pulls: north=30%,south=20%, or one share for all."
        ),
    ] = None
    cooldown: Annotated[int | None, _option("After a pull, an arm rests for so many steps.")] = None
    max_pulls: Annotated[int | None, _option("No arm is pulled more often in all.")] = None
    max_wait: Annotated[
        int | None, _option("Every arm is pulled in any so many steps in a row.")
    ] = None
    switching_cost: Annotated[
        str | None, _option("The charge for a pull that does not follow one.")
    ] = None
    fairness: Annotated[
        str | None, _option("maximin or nash: plan for fair rewards between the groups.")
    ] = None
    reward_floors: Annotated[
        str | None, _option("Each group's least reward: north=0.6,south=0.5, or one for all.")
    ] = None
    groups: Annotated[
        str | None, _option("The feature that gives those groups. [default: the types]")
    ] = None
    horizon: Annotated[int | None, _option("Maximise the total of so many steps.")] = None
    discount: Annotated[
        str | None, _option("Maximise the total, with step t weighted by this to the t.")
    ] = None
    terminal: Annotated[
        str | None, _option("With a horizon, each state's reward after the last step: 0,1,3.")
    ] = None
    initial: Annotated[
        str | None,
        _option(
            "uniform, stationary, one state for all arms, or a share or count for each state. "
            "[default: the model's]"
        ),
    ] = None
    seen_on_pull: Annotated[
        bool, typer.Option("--seen-on-pull", help="An arm's state is seen only when it is pulled.")
    ] = False
    pull: Annotated[str | None, _option("The action of a table that uses the budget.")] = None
    encoding: Annotated[
        str | None, _option("Of text files in a legacy code page, such as cp1251.")
    ] = None

    @property
    def start(self) -> Any:
        text = self.initial
        return [number("--initial", item) for item in items(text)] if text and "," in text else text

    @property
    def number_of_pulls(self) -> Any:
        return None if self.pulls is None else _one_or_list("--pulls", self.pulls)

    def changes(self, arms: Sequence[int] = ()) -> dict[str, Any]:
        """Return the flags as keywords for `replace` or `load`. A number of pulls needs a single N."""
        if sum(flag is not None for flag in (self.alpha, self.pulls, self.budgets)) > 1:
            raise InputError("Give only one of --alpha, --pulls and --budgets.")
        given = {
            "alpha": self.alpha and _one_or_list("--alpha", self.alpha),
            "budget": items(self.budget) if self.budget and "," in self.budget else self.budget,
            "budgets": self.budgets and [number("--budgets", item) for item in items(self.budgets)],
            "horizon": self.horizon,
            "terminal": self.terminal
            and [number("--terminal", item) for item in items(self.terminal)],
            "discount": self.discount and number("--discount", self.discount),
        }
        if self.pulls is not None:
            from jaxrb.model.limits import share_of

            if len(arms) != 1:
                raise InputError(
                    "--pulls needs the number of arms: give one with --arms, as in --arms 60."
                )
            is_total = "total" in (self.budget or "")
            given["alpha"] = share_of(self.number_of_pulls, arms[0], is_total)
        return {name: value for name, value in given.items() if value is not None}

    def open(
        self, instance: str, arms: Sequence[int] = (), takes_batch: bool = False, **changes: Any
    ) -> Any:
        """Open an example or a file, and apply the flags to it."""
        path = Path(instance)
        changes = self.changes(arms) | changes
        if not (path.suffix or os.sep in instance or os.path.exists(path)) or _is_example(instance):
            model = jaxrb.example(instance).replace(**changes)
        else:
            model = jaxrb.load(
                path,
                pull=self.pull,
                encoding=self.encoding,
                arms=arms[0] if len(arms) == 1 else None,
                **changes,
            )
            if model.batch_shape and not takes_batch:
                raise InputError(
                    f"{path} holds a batch of shape {model.batch_shape}; use jaxrb sweep."
                )
            model = model.replace(name=model.name or path.stem)
        from jaxrb.engine.start import with_start
        from jaxrb.model.evidence import warn_if_no_evidence

        warn_if_no_evidence(model)
        start = self.start
        if self._hides(model) and _is_of_true_states(start, model):
            model = with_start(model, start, arms or [1])
            start = None if model.length else start
        return with_start(self.transformed(model), start, arms or [1])

    def _hides(self, model: Any) -> bool:
        return (self.seen_on_pull or model._notes.is_hidden) and not model._notes.beliefs

    @property
    def rules(self) -> dict[str, Any]:
        """The keywords for `with_rules` that were given."""
        cost = self.switching_cost and number("--switching-cost", self.switching_cost)
        given = {name: getattr(self, name) for name in _WHOLE_RULES}
        return {k: v for k, v in (given | {"switching_cost": cost}).items() if v is not None}

    @property
    def transforming(self) -> "ModelFlags":
        """The same flags, without those that `transformed` does not read."""
        return ModelFlags(**{name: getattr(self, name) for name in _TRANSFORMING})

    def transformed(self, model: Any) -> Any:
        """Give a model its floors and its hidden states, and then its rules and its fairness."""
        if (floors := self.shares_of_groups) is not None:
            model = jaxrb.with_floors(model, floors)
        if self._hides(model):
            model = jaxrb.seen_on_pull(model)
        return self.with_rules_and_aims(model)

    def with_rules_and_aims(self, model: Any) -> Any:
        if self.rules:
            model = jaxrb.with_rules(model, **self.rules)
        if self.fairness or self.reward_floors:
            floors = _by_group("--reward-floors", self.reward_floors)
            return jaxrb.with_fairness(model, self.fairness, self.groups, floors=floors)
        if self.groups:
            raise InputError("--groups goes with --fairness or --reward-floors.")
        return model

    @property
    def shares_of_groups(self) -> float | dict[str, float] | None:
        return _by_group("--floors", self.floors)

    def as_words(self) -> list[str]:
        """Return the flags as they would be typed in another command."""
        words = []
        for name, value in vars(self).items():
            if value is not None and value is not False:
                words += [
                    f"--{name.replace('_', '-')}",
                    *([str(value)] if value is not True else []),
                ]
        return words


def shell_line(*words: object) -> str:
    return shlex.join(["jaxrb", *map(str, words)])


def with_model_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `ModelFlags` in place of a command's parameter `flags`."""
    own, shared = (inspect.signature(x).parameters for x in (command, ModelFlags))
    parameters = [
        p.replace(kind=p.KEYWORD_ONLY)
        for name in own
        for p in (shared.values() if name == "flags" else [own[name]])
    ]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(flags=ModelFlags(**{name: given.pop(name) for name in shared}), **given)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run

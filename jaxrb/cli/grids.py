"""Read the grid of `jaxrb sweep` from flags or from a small TOML file."""

import dataclasses
import decimal
import functools
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxrb
from jaxrb.cli.flags import OF_THE_RULES, ModelFlags
from jaxrb.cli.options import items
from jaxrb.files.cells.text import parse_number
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.grid import MAX_CELLS

OF_THE_FAMILY = ("states", "concentration", "rewards")
OF_ANY_MODEL = ("alpha", "budget", "budgets", "horizon", "discount")
_WORDS = {"true": True, "false": False, "none": None}
_MAX_FILE_BYTES = 2**20


class Factors(NamedTuple):
    """The values of the models' factors, and of each policy's settings."""

    of_models: dict[str, list[Any]]
    of_policies: dict[str, dict[str, list[Any]]]


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        number = parse_number(text)
    except InputError:
        return text
    return int(number) if text.lstrip("+-").isdecimal() else number


def _range(text: str) -> list[Any]:
    """Read FIRST:LAST:STEP. Decimal arithmetic gives 0.3, where floats would give 0.30000000000000004."""
    try:
        first, last, step = map(decimal.Decimal, text.split(":"))
        count = int((last - first) / step) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 0 < count <= MAX_CELLS:
        raise InputError(
            f"--grid: {text!r} is not FIRST:LAST:STEP with at most {MAX_CELLS:,} values."
        )
    return [_value(str(first + k * step)) for k in range(count)]


def _values(text: str) -> list[Any]:
    return [x for item in items(text) for x in (_range(item) if ":" in item else [_value(item)])]


def _from_file(path: Path) -> list[tuple[str, list[Any]]]:
    def listed(values: Any) -> list[Any]:
        if isinstance(values, str):
            return _values(values)
        values = values if isinstance(values, list) else [values]
        return [_value(value) if isinstance(value, str) else value for value in values]

    from jaxrb.files import storage  # It loads NumPy, which `--help` should not wait for.

    with storage.reading(path, _MAX_FILE_BYTES) as file:
        try:
            document = tomllib.loads(file.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(
                f"it is not a TOML file in UTF-8 ({error}). Write lines such as alpha = [0.2, 0.4]."
            ) from None
        if not document:
            raise InputError("it names no factor.")
    found = []
    for name, values in document.items():
        if isinstance(values, dict):
            found += [(f"{name}.{setting}", listed(own)) for setting, own in values.items()]
        else:
            found.append((name, listed(values)))
    return found


def read_factors(given: Sequence[str]) -> Factors:
    """Read each `--grid`, which is NAME=VALUES, POLICY.SETTING=VALUES or the path of a file."""
    factors = Factors({}, {})
    for text in given:
        name, is_a_pair, values = text.partition("=")
        is_a_file = not is_a_pair or text.lower().endswith(".toml")
        for key, listed in (
            _from_file(Path(text)) if is_a_file else [(name.strip(), _values(values))]
        ):
            policy, _, factor = key.rpartition(".")
            factor = factor.replace("-", "_")
            if policy:
                known = factors.of_policies.setdefault(policy, {})
            else:
                known = factors.of_models
                known_name(factor, OF_THE_FAMILY + OF_ANY_MODEL + OF_THE_RULES, "factor")
            if factor in known:
                raise InputError(f"--grid gives {key} twice.")
            known[factor] = listed
    return factors


def _cell(instances: Any, flags: ModelFlags, **factors: Any) -> Any:
    from jaxrb.sweep.sources import Changed, Transformed

    of_the_family = {name: factors.pop(name) for name in OF_THE_FAMILY if name in factors}
    if of_the_family:
        instances = dataclasses.replace(instances, **of_the_family)
    rules = {name: factors.pop(name) for name in OF_THE_RULES if name in factors}
    if rules.get("switching_cost") is not None:
        rules["switching_cost"] = str(rules["switching_cost"])
    instances = Changed(instances, factors) if factors else instances
    own = dataclasses.replace(flags.transforming, **rules)
    return Transformed(instances, own.transformed, own.as_words()) if own.as_words() else instances


def grid_of_models(instances: Any, factors: dict[str, list[Any]], flags: ModelFlags) -> Any:
    """Return the instances, as the flags transform them, at every combination of any factors."""
    strays = factors.keys() & OF_THE_FAMILY
    if strays and not isinstance(instances, jaxrb.RandomFamily):
        raise InputError(f"The factor {strays.pop()} goes with 'random'.")
    if twice := factors.keys() & flags.rules.keys():
        raise InputError(f"{twice.pop()} is given both as a factor and for all the instances.")
    make = functools.partial(_cell, instances, flags)
    return jaxrb.grid(make, **factors) if factors else make()


def with_grids(policies: Sequence[Any], settings: dict[str, dict[str, list[Any]]]) -> list[Any]:
    """Put a grid in place of each policy that has settings, and add those that are not yet listed."""
    from jaxrb.interface.registry import resolve

    def grid_of(name: str) -> Any:
        kind = type(resolve(name))
        is_public = kind.__name__ in jaxrb.__all__ and dataclasses.is_dataclass(kind)
        fields = dataclasses.fields(kind) if is_public else ()  # type: ignore[arg-type]
        known = [field.name for field in fields if field.repr and field.name != "name"]
        if not known:
            raise InputError(f"--grid: the policy {name} has no settings.")
        for setting in settings[name]:
            known_name(setting, known, f"setting of {name}")
        return jaxrb.grid(functools.partial(dataclasses.replace, resolve(name)), **settings[name])  # type: ignore[type-var]

    listed = [*policies, *(name for name in settings if name not in policies)]
    return [grid_of(x) if isinstance(x, str) and x in settings else x for x in listed]

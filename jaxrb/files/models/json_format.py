"""Read and write a model as a JSON object."""

import json
from typing import Any

import numpy as np

from jaxrb.files.cells.text import keyword, parse_reward
from jaxrb.files.models.fields import FIELDS, LABELS, MATRICES, NOTES, TOOLBOX, recognised
from jaxrb.model.errors import InputError


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields: dict[str, object] = {}
    for name, value in pairs:
        if keyword(name) in map(keyword, fields):
            raise InputError(f"the key {name!r} is given twice.")
        fields[name] = value
    return fields


def _numbers(value: object, where: str) -> object:
    """Check nested lists of numbers, and convert strings such as "1/3" among them."""
    if isinstance(value, list):
        return [
            v if type(v) is float else _numbers(v, f"{where}[{i}]") for i, v in enumerate(value)
        ]
    if isinstance(value, str):
        try:
            return parse_reward(value)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    if type(value) not in (int, float):
        raise InputError(f"{where} is {json.dumps(value):.40}, not a number.")
    return value


def read(text: str) -> dict[str, Any]:
    try:
        fields = json.loads(text, object_pairs_hook=_object)
        if not isinstance(fields, dict):
            raise InputError("it must hold one JSON object, with transitions, rewards and alpha.")
        numeric = {*FIELDS, *MATRICES, *TOOLBOX, "cost", "pulls", "arms"} - {
            *LABELS,
            "budget",
            "seen",
            "order",
            "first",
            NOTES,
        }
        used = recognised([name for name, value in fields.items() if value is not None])
        return {
            field: _numbers(value, name)
            if field in numeric and not (field == "initial" and isinstance(value, str))
            else value
            for field, name in used.items()
            for value in [fields[name]]
        }
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("its lists are nested too deeply, or a number is too long.") from None


def write(fields: dict[str, Any]) -> str:
    def numbers(row: np.ndarray) -> str:
        # JSON has no such numbers.
        return json.dumps(row.tolist()).replace("-Infinity", '"-inf"').replace("NaN", "null")

    def lines(value: object) -> str:
        if isinstance(value, np.ndarray) and value.ndim > 1:
            return "[\n" + ",\n".join(f"    {numbers(row)}" for row in value) + "\n  ]"
        return json.dumps(
            value.tolist() if isinstance(value, np.ndarray) else value, ensure_ascii=False
        )

    return (
        "{\n"
        + ",\n".join(f'  "{name}": {lines(value)}' for name, value in fields.items())
        + "\n}\n"
    )

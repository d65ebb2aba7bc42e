"""A user's own measures of each step, which are summed on the device."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.model.errors import InputError
from jaxrb.model.grid import check_column_name

Metric = Callable[[Mapping[str, Any]], Any]


class MissingDiagnostic(KeyError):
    """A metric asked for a diagnostic that the policy does not report."""


class _Step(dict):
    def __missing__(self, name: str) -> None:
        raise MissingDiagnostic(name)


def measure(name: str, metric: Metric, diagnostics: Mapping[str, Any]) -> Float[Array, ""]:
    """Apply a metric to the diagnostics of one step of one run.

    Raises:
        MissingDiagnostic: If it asks for one that is not there.
    """
    value = metric(_Step(diagnostics))
    if value is None or jnp.shape(value):
        found = "None" if value is None else f"an array of shape {jnp.shape(value)}"
        raise InputError(f"The metric {name!r} must give one number for a step, not {found}.")
    return jnp.asarray(value, float)


class Metrics:
    """Some checked metrics. Two sets are never equal, since a function may read variables that change."""

    def __init__(self, functions: Mapping[str, Metric]) -> None:
        if not isinstance(functions, Mapping):
            raise InputError("metrics must be a dict from names to functions of a step.")
        for name, function in functions.items():
            check_column_name(name, "metric")
            if not callable(function):
                raise InputError(f"The metric {name!r} must be a function, not {function!r:.40}.")
        self.functions = dict(functions)

    def of_step(self, diagnostics: Mapping[str, Any]) -> Float[Array, " M"]:
        """Measure a step. A metric is NaN for a policy that lacks a diagnostic that it reads."""
        values = []
        for name, function in self.functions.items():
            try:
                values.append(measure(name, function, diagnostics))
            except MissingDiagnostic:
                values.append(jnp.full((), jnp.nan, float))
        return jnp.stack(values)

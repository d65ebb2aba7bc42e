"""`ByRow`: a policy's parameters for each phase, or for each row of a plan with phases."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrb.model.records import STATIC, pytree
from jaxrb.model.schedule import Layout
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.protocol import Budget, Context
from jaxrb.sampling.lanes import at_step


@pytree
@dataclasses.dataclass(frozen=True)
class ByRow:
    """Arrays whose axis after the batch's has the rows of a `layout`. If they are a ranking, so is this."""

    rows: PyTree
    layout: Layout = dataclasses.field(metadata=STATIC)

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        return todays(self, budget.context).actions(population, budget, key, shortcuts)


def todays(params: PyTree, context: Context) -> Any:
    """Return the row of one run's `ByRow` that holds in a context. Anything else holds as it is."""
    if not isinstance(params, ByRow):
        return params
    row = params.layout.row(context.step, context.history, len(jax.tree.leaves(params.rows)[0]))
    return jax.tree.map(lambda array: at_step(array, row), params.rows)


def for_each_phase(spec: Spec, make: Callable[[Spec], PyTree]) -> Any:
    """Make parameters for each phase of a model, with a function that serves a batch without phases."""
    made = make(spec.stages)
    return made if spec.schedule is None else ByRow(made, spec.schedule.by_phase)


def for_each_row(by_step: PyTree, layout: Layout | None) -> Any:
    """Let `todays` find the rows of a flat batch's arrays, if they have a `layout`. Each keeps one step."""
    if layout is None:
        return by_step
    return ByRow(jax.tree.map(lambda array: array[:, :, None], by_step), layout)

"""Trace a user's score function, so that calls which compute the same thing share one compiled program.

A score is often a new lambda at every call, and may read variables that have changed since the last. So
its identity says nothing, and it is known by the operations that it and its gradient perform.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from jaxrb.policies.scored import Score

# A score whose text changes at every call, as with a number in a schedule, must not fill the memory.
_PROGRAMS_KEPT = 8


@dataclasses.dataclass(frozen=True)
class TracedScore:
    """A score that takes every array which it reads as one of its `params`."""

    operations: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, params: PyTree, distribution: Array) -> Array:
        constants, arguments = params
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments, distribution)[0]


def _operations(score: TracedScore, params: PyTree, distribution: Array) -> Hashable:
    """Write down the score and its gradient. A jaxpr's own text leaves out some constants and rules."""

    def with_gradient(params: PyTree, distribution: Array) -> PyTree:
        scores, pull_back = jax.vjp(
            lambda *both: jnp.asarray(score(*both), float), params, distribution
        )
        return scores, [
            x for x in jax.tree.leaves(pull_back(scores)) if x.dtype != jax.dtypes.float0
        ]

    shapes = jax.eval_shape(lambda *both: both, params, distribution)
    try:
        return str(score.jaxpr), jax.jit(with_gradient).lower(*shapes).as_text()
    except (TypeError, ValueError, NotImplementedError):
        return object()  # It has no gradient, and so is equal to no other score.


def traced_score(score: Score, params: PyTree, distribution: Array) -> tuple[TracedScore, PyTree]:
    """Return a score that is equal to any other with the same operations, and the `params` to give it."""

    def as_array(params: PyTree, distribution: Array) -> Array:
        return jnp.asarray(score(params, distribution))

    try:
        traced = jax.make_jaxpr(as_array)(params, distribution)
        arguments = jax.tree.leaves(params)
    except (TypeError, IndexError, ValueError, OverflowError):
        # Some of the params are not arrays, or steer the score's Python.
        traced = jax.make_jaxpr(functools.partial(as_array, params))(distribution)
        arguments = []
    params = (list(traced.consts), arguments)
    unnamed = TracedScore(None, traced.jaxpr)
    return TracedScore(_operations(unnamed, params, distribution), traced.jaxpr), params


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def compiled(
    score: TracedScore, run: Callable[..., PyTree], *static: Hashable
) -> Callable[..., PyTree]:
    """Compile a function that uses this score, and whose first arguments are `static`.

    Each score gets a `jax.jit` of its own, whose programs are freed when it leaves the cache.
    """
    return jax.jit(functools.partial(run, *static))

"""Refuse a derivative that does not exist or is not computed, where JAX would silently give 0."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array


def refusing_derivative(message: str) -> Callable[[Array], Array]:
    """Return an identity function that raises an error if it is differentiated, where JAX would give 0."""

    @jax.custom_jvp
    def guard(array: Any) -> Any:
        return array

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    return guard


first_order = refusing_derivative(
    "Only first derivatives go through the LP, a plan and the Whittle index."
)

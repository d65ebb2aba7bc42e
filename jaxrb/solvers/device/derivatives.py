"""Refuse a derivative that does not exist or is not computed, where JAX would silently give 0."""

from collections.abc import Callable
from typing import NoReturn

import jax
from jaxtyping import Array, PyTree

from jaxrb.model.arrays import HostOrDevice


def refusing_derivative(message: str) -> Callable[[Array], Array]:
    """Return an identity function that raises an error if it is differentiated, where JAX would give 0."""

    @jax.custom_jvp
    def guard(array: HostOrDevice) -> HostOrDevice:
        return array

    @guard.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise TypeError(message)

    return guard


def refusing_second_derivative(message: str) -> Callable[[Array], Array]:
    """Return an identity function that may be differentiated once, and raises an error the second time."""
    refuse = refusing_derivative(message)

    @jax.custom_jvp
    def guard(array: Array) -> Array:
        return array

    @guard.defjvp
    def once(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        # The derivative is made to depend on the refusal, so that no transformation drops it.
        (array,) = primals
        (tangent,) = tangents
        return array, tangent * (1 + 0 * refuse(array))

    return guard


first_order = refusing_derivative(
    "Only first derivatives go through the LP, a plan and the Whittle index."
)

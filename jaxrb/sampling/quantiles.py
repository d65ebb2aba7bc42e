"""The public quantile functions, which check their input and choose their precision."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxrb.sampling import binomials, hypergeometrics

SINGLE_PRECISION_LIMIT = 10**6
MAX_COUNT = 2 * 10**9


@jax.jit
def _binomial_kernel(u: Array, n: Array, p: Array) -> Array:
    return binomials.quantile(
        *jnp.broadcast_arrays(u.astype(jnp.float32), n.astype(int), p.astype(float))
    )


@jax.jit
def _hypergeometric_kernel(u: Array, *counts: Array) -> Array:
    whole = (count.astype(int) for count in counts)
    return hypergeometrics.quantile(*jnp.broadcast_arrays(u.astype(jnp.float32), *whole))


def _require(name: str, value: np.ndarray, holds: np.ndarray | np.bool_, rule: str) -> None:
    if not holds.all():
        raise ValueError(
            f"{name} must be {rule}, not {np.broadcast_to(value, holds.shape)[~holds][0]}"
        )


def _probability(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value, float)
    _require(name, array, (array >= 0) & (array <= 1), "between 0 and 1")
    return array


def _count(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value, float)
    holds = (array >= 0) & (array <= MAX_COUNT) & (array == np.floor(array))
    _require(name, array, holds, f"a whole number from 0 to {MAX_COUNT:,}")
    return array.astype(np.int64)


def _traced(*values: ArrayLike) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _evaluate(
    kernel: Callable[..., Array], size: np.ndarray | np.integer, *arguments: np.ndarray
) -> Array:
    with jax.enable_x64(bool((size > SINGLE_PRECISION_LIMIT).any())):
        return kernel(*arguments).astype(jnp.int32)


def binomial_quantile(u: ArrayLike, n: ArrayLike, p: ArrayLike) -> Int[Array, "..."]:
    """Find the smallest k with P(Binomial(n, p) <= k) >= u, to within 5e-5 in probability.

    The result is monotone in `u`. Under `jit` the input is not checked, and an `n` above 10^6 needs
    `jax.enable_x64`.

    Args:
        u: The levels, from 0 to 1.
        n: The numbers of trials.
        p: The chances of success.

    Returns:
        The quantiles, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> int(jaxrb.sampling.binomial_quantile(0.5, 100, 0.3))
        30
    """
    if _traced(u, n, p):
        return _binomial_kernel(u, n, p)
    n = _count("n", n)
    return _evaluate(_binomial_kernel, n, _probability("u", u), n, _probability("p", p))


def hypergeometric_quantile(
    u: ArrayLike, good: ArrayLike, bad: ArrayLike, draws: ArrayLike
) -> Int[Array, "..."]:
    """Find the u-quantile of the number of good items in a draw without replacement.

    Its accuracy and precision are those of `binomial_quantile`.

    Args:
        u: The levels, from 0 to 1.
        good: The numbers of good items.
        bad: The numbers of other items.
        draws: The numbers of items that are drawn.

    Returns:
        The quantiles, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> int(jaxrb.sampling.hypergeometric_quantile(0.5, 30, 70, 10))
        3
    """
    if _traced(u, good, bad, draws):
        return _hypergeometric_kernel(u, good, bad, draws)
    good = _count("good", good)
    bad = _count("bad", bad)
    draws = _count("draws", draws)
    _require("draws", draws, draws <= good + bad, "at most good + bad")
    return _evaluate(_hypergeometric_kernel, good + bad, _probability("u", u), good, bad, draws)

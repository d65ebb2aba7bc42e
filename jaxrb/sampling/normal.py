"""A normal quantile function that is as short as the samplers' accuracy allows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

# Minimax fits: log(1 + x) / x on [2^-1/2 - 1, 2^1/2 - 1], and the quantile over (1 - 2 tail).
_LOG = (1.00001278, -0.499850514, 0.332258729, -0.254724656, 0.223300699, -0.143198448)
_QUANTILE = (
    *(1.94770083, 1.41253498, 0.30634765, -0.172347199),
    *(-0.0220719249, 0.0506971223, -0.0161923355, 0.00161525754),
)
_SQRT_HALF_BITS = 0x3F3504F3


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def quick_log(x: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """Return the logarithm of a positive normal number, to about 1e-5 of its size."""
    shifted = jax.lax.bitcast_convert_type(x, jnp.int32) - _SQRT_HALF_BITS
    mantissa = jax.lax.bitcast_convert_type((shifted & 0x7FFFFF) + _SQRT_HALF_BITS, jnp.float32) - 1
    return (shifted >> 23).astype(jnp.float32) * 0.69314718 + mantissa * polynomial(mantissa, _LOG)


def normal_score(tail: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """Return the w with P(normal > w) = tail, to 4e-6 in probability, for 1e-10 < tail < 1."""
    spread = jnp.sqrt(2 - quick_log(4 * tail * (1 - tail))) - 2
    return (1 - 2 * tail) * polynomial(spread, _QUANTILE)

"""Draw Dirichlet rows with a fixed amount of work, where `jax.random.dirichlet` loops for each entry."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrb.sampling.noise import split, uniform
from jaxrb.sampling.normal import normal_score

# Each try is accepted with a chance above 0.95, so the law is off by about 1e-4 at most.
_TRIES = 3


def _log_gamma(key: PRNGKeyArray, shape: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """Draw the logarithms of gamma variates, by the method of Marsaglia and Tsang (2000).

    A variate of shape a is one of shape a + 1 times U^(1/a). Its logarithm does not underflow.
    """
    boost_key, *keys = split(key, 1 + 2 * _TRIES)
    centre = shape + 2 / 3
    log_ratio = jnp.zeros_like(shape)
    for normal_key, test_key in zip(keys[::2], keys[1::2], strict=True):
        normal = normal_score(uniform(normal_key, shape.shape)).astype(shape.dtype)
        change = jnp.maximum(normal / jnp.sqrt(9 * centre), -0.9999)
        proposed = 3 * jnp.log1p(change)
        log_chance = normal**2 / 2 + centre * (proposed - jnp.expm1(proposed))
        is_accepted = jnp.log(uniform(test_key, shape.shape)).astype(shape.dtype) < log_chance
        log_ratio = jnp.where(is_accepted, proposed, log_ratio)
    return (
        jnp.log(centre)
        + log_ratio
        + jnp.log(uniform(boost_key, shape.shape)).astype(shape.dtype) / shape
    )


def dirichlet(key: PRNGKeyArray, parameters: Float[Array, "*rows S"]) -> Float[Array, "*rows S"]:
    """Draw a probability vector for each row of parameters. A parameter of 0 gives a chance of 0."""
    logs = _log_gamma(key, jnp.maximum(parameters, 1e-20))
    odds = jnp.exp(logs - logs.max(-1, keepdims=True))
    return odds / odds.sum(-1, keepdims=True)

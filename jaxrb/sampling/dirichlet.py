"""Draw Dirichlet rows with a fixed amount of work, where `jax.random.dirichlet` loops for each entry."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrb.sampling.lanes import lanewise, positions, stored
from jaxrb.sampling.noise import Words, bits, branch, unit, words
from jaxrb.sampling.normal import normal_score, quick_log

# Each try is accepted with a chance above 0.95, so the law is off by about 1e-4 at most.
_TRIES = 3


def _log_gamma(pair: Words, shape: Float[Array, "rows S ..."]) -> Float[Array, "rows S ..."]:
    """Draw the logarithms of gamma variates, by the method of Marsaglia and Tsang (2000).

    A variate of shape a is one of shape a + 1 times U^(1/a). Its logarithm does not underflow.
    """

    def uniform(stream: int) -> Array:
        return unit(bits(branch(pair, stream), positions(shape.shape[:2], pair[0])))

    centre = shape + 2 / 3
    ratio = jnp.ones_like(shape)
    spread = 1 / jnp.sqrt(9 * centre)
    for attempt in range(_TRIES):
        normal = normal_score(uniform(2 * attempt + 1))
        change = jnp.maximum(normal * spread, -0.9999)
        proposed = (1 + change) ** 3
        # Where the change is small, the exact expression would be lost in rounding.
        exact = normal**2 / 2 + centre * (1 - proposed + quick_log(proposed))
        log_chance = jnp.where(abs(change) < 0.1, -0.75 * centre * change**4, exact)
        ratio = jnp.where(quick_log(uniform(2 * attempt + 2)) < log_chance, proposed, ratio)
    return quick_log(centre * ratio) + quick_log(uniform(0)) / shape


@lanewise
def _draw(pair: Words, parameters: Float[Array, "rows S ..."]) -> Float[Array, "rows S ..."]:
    logs = stored(_log_gamma(pair, stored(jnp.maximum(parameters, 1e-20))))
    odds = stored(jnp.exp(logs - logs.max(1, keepdims=True)))
    return stored(odds / odds.sum(1, keepdims=True))


def dirichlet(key: PRNGKeyArray, parameters: Float[Array, "*rows S"]) -> Float[Array, "*rows S"]:
    """Draw a probability vector for each row of parameters. A parameter of 0 gives a chance of 0."""
    rows = parameters.reshape(-1, parameters.shape[-1]).astype(jnp.float32)
    return _draw(words(key), rows).reshape(parameters.shape).astype(parameters.dtype)

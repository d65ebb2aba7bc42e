import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxrb.policies.protocol import by_action


def test_a_wrong_shape_is_noticed():
    with pytest.raises(TypeCheckError):
        by_action(jnp.zeros(3), jnp.zeros(1))

"""The devices on which runs take place."""

from typing import Any

import jax

from jaxrb.backends import refuse_if_forked


def usual_devices() -> tuple[Any, ...]:
    """Return JAX's default device if one is set, and otherwise all the local devices."""
    refuse_if_forked()
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)

"""The devices on which runs take place."""

import jax

from jaxrb import backends
from jaxrb.model.errors import warn


def usual_devices() -> tuple[jax.Device, ...]:
    """Return JAX's default device if one is set, and otherwise all the local devices."""
    backends.refuse_if_forked()
    chosen = jax.default_device.value
    if chosen is None and backends.asked_platforms and jax.default_backend() == "cpu":
        warn(
            f"JAX found no device for the platform {backends.asked_platforms!r}, so this runs on the CPU."
        )
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)

"""Call the host's float64 mathematics from traced code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.backends import NO_CPU, has_cpu, refuse_if_forked
from jaxrb.model.base import Model, flattened, require, with_arrays
from jaxrb.model.continuous import off_diagonal
from jaxrb.model.errors import InputError
from jaxrb.model.form import is_valid
from jaxrb.solvers.device.derivatives import first_order


def on_device(model: Any, caller: str, *served: str) -> Any:
    """Convert a model's arrays to JAX's, after refusing it if it has any feature but the `served` ones."""
    if not isinstance(model, Model):
        raise InputError(f"A Bandit is needed, not {type(model).__name__}.")
    require(model, caller, *served)
    refuse_if_forked()
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)


def per_instance(function: Callable[..., Any], model: Model, *others: Array) -> Any:
    """Map a function of one instance over the batch axes."""
    for _ in model.batch_shape:
        function = jax.vmap(function)
    return function(model, *others)


@np.errstate(all="ignore")
def _rescaled(model: Any) -> Any:
    """Treat transitions and shares as weights and normalise them, and ignore the diagonal of the rates."""
    shares = {name: vars(model).get(name) for name in ("transitions", "weights", "initial")}
    changes = {name: x / x.sum(-1, keepdims=True) for name, x in shares.items() if x is not None}
    if model.rates is not None:
        changes |= {"rates": off_diagonal(model.rates), "transitions": np.ones_like(model.rates)}
    return with_arrays(model, **changes)


def solve_on_host(
    solve: Callable[..., Sequence[np.ndarray]],
    model: Model,
    shapes: Sequence[tuple[int, ...]],
    *others: Array,
) -> tuple[Array, ...]:
    """Call `solve(flat batch, *others)` for one instance. Under `vmap`, one call serves them all.

    The results are NaN if the traced arrays are not a valid model. Numbers go to the host as bytes,
    because the callback's thread may not share this thread's `jax.enable_x64`.
    """
    if not has_cpu():
        raise RuntimeError(f"{NO_CPU}.")
    arrays, structure = jax.tree.flatten((model, others))
    dtype = arrays[0].dtype

    def call(*raw: Any) -> list[np.ndarray]:
        numbers = [np.array(x, order="C").view(dtype)[..., 0].astype(float) for x in raw]
        batch, rest = jax.tree.unflatten(structure, numbers)
        flat = _rescaled(flattened(batch))
        valid = is_valid(flat)
        results = [np.full((len(valid), *shape), np.nan, dtype) for shape in shapes]
        if valid.any():
            solved = solve(flat[valid].replace(), *(other.ravel()[valid] for other in rest))
            for result, found in zip(results, solved, strict=True):
                with np.errstate(over="ignore"):
                    result[valid] = found
        return [x.reshape(*batch.batch_shape, *x.shape[1:], 1).view(np.uint8) for x in results]

    raw = jax.pure_callback(
        call,
        [jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8) for shape in shapes],
        *(jax.lax.bitcast_convert_type(first_order(array), jnp.uint8) for array in arrays),
        vmap_method="broadcast_all",
    )
    return tuple(jax.lax.bitcast_convert_type(result, dtype) for result in raw)

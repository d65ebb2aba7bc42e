"""Call the host's float64 mathematics from traced code."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxrb.backends import NO_CPU, has_cpu, refuse_if_forked
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.features import require
from jaxrb.model.spec import Spec
from jaxrb.solvers.device.derivatives import first_order


def on_device(model: Model, caller: str, *served: str) -> Spec:
    """Return a model's `Spec` in JAX's arrays, or refuse it if it has any feature but the `served` ones."""
    if not isinstance(model, Model):
        raise InputError(f"A Bandit is needed, not {type(model).__name__}.")
    spec = spec_of(model)
    require(spec, caller, *served)
    refuse_if_forked()
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), spec).written_out()


def per_instance(function: Callable[..., PyTree], spec: Spec, *others: Array) -> PyTree:
    """Map a function of one instance over the batch axes."""
    for _ in spec.batch_shape:
        function = jax.vmap(function)
    return function(spec, *others)


@dataclasses.dataclass(frozen=True)
class _HostCall:
    """A callback that is equal to others like it, so that JAX compiles it only once."""

    solve: Callable[..., Sequence[np.ndarray]]
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    def __call__(self, *raw: HostOrDevice) -> list[np.ndarray]:
        numbers = [np.array(x, order="C").view(self.dtype)[..., 0].astype(float) for x in raw]
        batch, others = jax.tree.unflatten(self.structure, numbers)
        with np.errstate(all="ignore"):
            flat = batch.flat.normalised()
            valid = flat.is_valid
        results = [np.full((len(valid), *shape), np.nan, self.dtype) for shape in self.shapes]
        if valid.any():
            solved = self.solve(flat[valid], *(other.ravel()[valid] for other in others))
            for result, found in zip(results, solved, strict=True):
                with np.errstate(over="ignore"):
                    result[valid] = found
        return [x.reshape(*batch.batch_shape, *x.shape[1:], 1).view(np.uint8) for x in results]


def solve_on_host(
    solve: Callable[..., Sequence[np.ndarray]],
    spec: Spec,
    shapes: Sequence[tuple[int, ...]],
    *others: Array,
) -> tuple[Array, ...]:
    """Call `solve(flat batch, *others)` for one instance. Under `vmap`, one call serves them all.

    The results are NaN if the traced arrays are not a valid model. Numbers go to the host as bytes,
    because the callback's thread may not share this thread's `jax.enable_x64`.
    """
    if not has_cpu():
        raise RuntimeError(f"{NO_CPU}.")
    arrays, structure = jax.tree.flatten((spec, others))
    dtype = arrays[0].dtype
    raw = jax.pure_callback(
        _HostCall(solve, structure, tuple(shapes), dtype),
        [jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8) for shape in shapes],
        *(jax.lax.bitcast_convert_type(first_order(array), jnp.uint8) for array in arrays),
        vmap_method="broadcast_all",
    )
    return tuple(jax.lax.bitcast_convert_type(result, dtype) for result in raw)

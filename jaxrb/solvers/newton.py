"""Newton's method on the prices of the budgets, as the solvers on the host and on the device share it.

Both minimise the dual of an LP that a temperature has smoothed. The dual's gradient is the unspent
budget. Each solver finds the gradient and the curvature in its own way, and takes its step from here.
The functions serve NumPy's arrays and JAX's alike.
"""

from collections.abc import Callable

from jaxtyping import Bool, Float

from jaxrb.model.arrays import HostOrDevice
from jaxrb.sampling.lanes import array_module

# A stride is the furthest that one step may move a price, counted in temperatures.
FIRST_STRIDE = 4.0
_SHORTEST_STRIDE = 0.5
# A step that is rejected is tried again at this share of its length.
RETREAT = 1 / 3


def newton_step(
    curvature: Float[HostOrDevice, "prices prices *lanes"],
    gradient: Float[HostOrDevice, "H K *lanes"],
    is_free: Bool[HostOrDevice, "H K *lanes"],
    damping: Float[HostOrDevice, "H K *lanes"],
    solve: Callable[..., HostOrDevice],
) -> Float[HostOrDevice, "H K *lanes"]:
    """Return the damped step of the free prices. The other prices stay where they are.

    The damping is added to the diagonal. It matters at a step where no arm is undecided, since the
    dual is flat there. `solve` solves a linear system, given its matrix and its right-hand side.
    """
    xp = array_module(curvature)
    size, _, *lanes = curvature.shape
    free = is_free.reshape(size, *lanes)
    is_diagonal = xp.eye(size, dtype=bool).reshape(size, size, *(1 for _ in lanes))
    diagonal = xp.where(free, damping.reshape(free.shape), 1)
    system = xp.where(free[:, None] & free[None], curvature, 0)
    system = system + xp.where(is_diagonal, diagonal[None], 0)
    return -solve(system, xp.where(free, gradient.reshape(free.shape), 0)).reshape(gradient.shape)


def next_stride(
    stride: HostOrDevice | float,
    slope_before: HostOrDevice,
    slope_after: HostOrDevice,
    is_accepted: HostOrDevice | bool,
    longest: float,
) -> HostOrDevice:
    """Return the stride after a trial step, given the dual's slopes along that step at its two ends.

    A rejected step halves the stride. An accepted one lengthens it if the dual was still falling.
    """
    xp = array_module(slope_after)
    growth = xp.select([slope_after < 0.25 * slope_before, slope_after < 0], [3.0, 1.5], 1.0)
    return xp.clip(stride * xp.where(is_accepted, growth, 0.5), _SHORTEST_STRIDE, longest)

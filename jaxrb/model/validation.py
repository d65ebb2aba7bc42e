"""Check the arrays of a model, with messages that name the entry at fault."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import Host, HostOrDevice, all_in
from jaxrb.model.errors import InputError, known_name, warn, whole_number
from jaxrb.model.limits import REFUSED_ROW_ERROR, check_size
from jaxrb.sampling.lanes import array_module

_REPORTED_ROW_ERROR = 1e-6
# Rows this close to 1 are left alone, so that normalising twice changes nothing.
_ROUNDING = 1e-14


class Names(NamedTuple):
    """The labels with which a message names an entry. `types` is True for a fleet without labels."""

    states: tuple[str, ...] | None = None
    actions: tuple[str, ...] | None = None
    types: tuple[str, ...] | bool = False

    def of(self, where: tuple[int, ...], extra: int = 0) -> str:
        """Name an entry by its labels. Its index has `extra` axes after the action's; fewer if negative."""
        axes = ([("type", self.types)] if self.types else []) + [
            ("state", self.states),
            ("action", self.actions),
        ]
        axes = axes[: len(axes) + min(extra, 0)]
        where = where[: len(where) - max(extra, 0)]
        pairs = zip(axes, where[-len(axes) :], strict=True)
        return ", ".join(
            f"{kind} {own[i]!r}" if isinstance(own, tuple) else f"{kind} {i}"
            for (kind, own), i in pairs
        )


def is_traced(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def check_name(name: object) -> None:
    if not isinstance(name, str | None):
        raise InputError(f"name must be text, not {name!r:.60}.")


def check_given(**fields: object) -> None:
    if missing := [name for name, value in fields.items() if value is None]:
        raise InputError(f"{missing[0]} is missing.")


def labels(kind: str, given: Sequence[object] | None, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) != count:
        raise InputError(f"{kind} must be a list of {count} labels, not {given!r:.60}.")
    texts = tuple(map(str, given))
    if len(set(texts)) < count:
        raise InputError(
            f"{kind} has the label {Counter(texts).most_common(1)[0][0]!r} more than once."
        )
    return texts


def frozen(value: object) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length.") from None


def check_shapes(
    moves: Numbers, rewards: Numbers, name: str = "transitions", is_dense: bool = True
) -> None:
    shape = shape_of(name, moves)
    if len(shape) < 3 or shape[-2] != 2 or shape[-3] != shape[-1]:
        hint = ""
        if len(shape) >= 3 and shape[-3] == 2 and shape[-2] == shape[-1]:
            hint = (
                f" It looks like (2, S, S): transpose it with np.swapaxes({name}, -3, -2),"
                " or use Bandit.from_matrices."
            )
        elif len(shape) >= 3 and shape[-1] == 2 and shape[-3] == shape[-2]:
            hint = f" It looks like (S, S, 2): transpose it with np.swapaxes({name}, -2, -1)."
        elif len(shape) >= 3 and shape[-3] == shape[-1]:
            hint = " For more than two actions, use a Fleet."
        raise InputError(
            f"{name} must have shape (S, 2, S), as [state, action, next state], not {shape}.{hint}"
        )
    batch = shape[:-3]
    states = shape[-1]
    if 0 in shape:
        raise InputError(f"{name} is empty: its shape is {shape}.")
    if is_dense:
        check_size(math.prod(batch), states)
    found = shape_of("rewards", rewards)
    if found != shape[:-1]:
        hint = " Transpose its last two axes." if found == (*batch, 2, states) else ""
        raise InputError(
            f"rewards must have shape {shape[:-1]}, as [state, action], not {found}.{hint}"
        )


def as_floats(name: str, value: object) -> Float[Host, "..."]:
    """Return a float64 copy, and refuse text, complex numbers and missing values."""
    array = np.asarray(value)
    if array.dtype.kind in "OUSc":
        for where, entry in np.ndenumerate(np.asarray(value, object)):
            if not isinstance(entry, int | float | np.integer | np.floating) or entry > 1e300:
                raise InputError(f"{_entry(name, where)} is {entry!r:.40}, not a real number.")
    return np.array(array, np.float64, order="C")


def _entry(name: str, where: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, where))}]" if where else name


def _first(marked: Bool[Host, "..."]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(marked.argmax(), marked.shape))


def require(
    name: str,
    array: HostOrDevice,
    holds: Bool[Host, "..."],
    rule: str,
    names: Names | None = None,
    extra: int = 0,
) -> None:
    """Refuse an array unless `holds` is true throughout, and name its first entry that breaks the `rule`."""
    if not holds.all():
        where = _first(~holds)
        place = f" ({names.of(where, extra)})" if names and (names.types or names.states) else ""
        raise InputError(f"{_entry(name, where)} is {array[where]:g}{place}, but must be {rule}.")


def numbers(name: str, value: Any) -> Any:
    """Return a float64 copy of a value, or a JAX array if the value is traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    shape_of(name, value)
    if getattr(value, "dtype", None) == np.float32 and np.size(value) < 10**6:
        # Recover the decimal that was meant, since float32's 0.29 of 100 arms would round down to
        # 28.
        value = np.asarray(value).astype(str).astype(float)
    return as_floats(name, value)


def spread(name: str, array: HostOrDevice, shape: tuple[int, ...]) -> HostOrDevice:
    """Repeat an array over the leading axes of `shape` that it leaves out."""
    if not array.ndim or array.shape != shape[len(shape) - array.ndim :]:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    return array_module(array).broadcast_to(array, shape).copy()


def scheduled(
    name: str, value: Any, batch: tuple[int, ...], horizon: int | None, own: tuple[int, ...]
) -> Any:
    """Give a budget the batch's axes, then an axis of steps if it changes, and then its `own` axes."""
    array = numbers(name, value)
    array = array.reshape(own) if not array.ndim else array
    lead = array.shape[: array.ndim - len(own)]
    xp = array_module(array)
    if batch == lead == (horizon,) != (1,):
        raise InputError(
            f"{name} could be by instance or by step, as there are {horizon} of each. Give it both axes: "
            f"{(horizon, 1, *own)} or {(1, horizon, *own)}."
        )
    if horizon in batch and horizon != 1 and not lead:
        warn(
            f"The arrays have a leading axis of length {horizon}, like the horizon. It makes a batch of "
            "separate instances: only the budget can change from step to step. If a batch is what you "
            f"mean, say so by giving {name} the shape {(*batch, 1, *own)}."
        )
    if horizon and lead == (*batch, 1):
        array = array.reshape(*batch, *own, 1)[..., 0]
        lead = batch
    if lead in ((), batch):
        return xp.broadcast_to(array, (*batch, *own)).copy()
    if lead[-1] == horizon and lead[:-1] in ((), batch, (1,) * len(batch)):
        return xp.broadcast_to(array, (*batch, horizon, *own)).copy()
    wanted = "a list with one number for each budget" if own else "a number"
    wanted += f" or have the batch's shape {(*batch, *own)}" if batch else ""
    steps = (
        f"one for each of the {horizon} steps"
        if horizon
        else "one for each step only with a horizon"
    )
    raise InputError(f"{name} must be {wanted}, not of shape {array.shape}. There may be {steps}.")


def initial_shares(
    initial: Numbers | None, shape: tuple[int, ...], names: Names, name: str = "initial"
) -> Any:
    """Turn shares, numbers of arms, or the one state in which all arms start, into shares."""
    if initial is None:
        return None
    if isinstance(initial, str):
        states = names.states or tuple(map(str, range(shape[-1])))
        initial = all_in(states.index(known_name(initial, states, f"{name} state")), shape[-1])
    elif isinstance(initial, int | np.integer):
        initial = all_in(whole_number(f"the {name} state", initial, 0, shape[-1] - 1), shape[-1])
    shares = spread(name, numbers(name, initial), shape)
    if not isinstance(shares, np.ndarray):
        return shares
    require(name, shares, (shares >= 0) & (shares < np.inf), "at least 0", names, -1)
    totals = shares.sum(-1, keepdims=True)
    counts = (shares % 1 == 0).all(-1, keepdims=True) & (totals > 0)
    if (wrong := ~counts & (abs(totals - 1) > REFUSED_ROW_ERROR)).any():
        raise InputError(
            f"{name} sums to {totals[wrong][0]:.6g}. Give shares that sum to 1, or whole numbers of arms."
        )
    return shares / np.where(abs(totals - 1) > _ROUNDING, totals, 1)


def terminal_rewards(
    terminal: Numbers | None, shape: tuple[int, ...], horizon: int | None, names: Names
) -> Any:
    if terminal is None:
        return None
    if not horizon:
        raise InputError("terminal rewards are paid after the last step, so they need a horizon.")
    rewards = spread("terminal", numbers("terminal", terminal), shape)
    if isinstance(rewards, np.ndarray):
        require("terminal", rewards, abs(rewards) < 1e100, "below 1e100 in size", names, -1)
    return rewards


def check_alpha(alpha: Float[Host, "..."], by_step: bool) -> None:
    if by_step:
        require("alpha", alpha, (alpha >= 0) & (alpha <= 1), "from 0 to 1")
    else:
        require("alpha", alpha, (alpha > 0) & (alpha < 1), "strictly between 0 and 1")


def checked_rewards(given: object, names: Names) -> Float[np.ndarray, "*B S A"]:
    rewards = as_floats("rewards", given)
    forbidden = rewards == -np.inf
    rule = "below 1e100 in size, or -inf to forbid the action"
    require("rewards", rewards, forbidden | (np.abs(rewards) < 1e100), rule, names)
    has_a_way = ~forbidden.all(-1, keepdims=True) | ~forbidden
    require("rewards", rewards, has_a_way, "finite for one action", names)
    return rewards


def row_divisors(sums: Float[np.ndarray, "*B S A"], names: Names) -> Float[np.ndarray, "*B S A"]:
    """Return what each row of transitions must be divided by, or refuse sums that are far from 1."""
    error = np.abs(sums - 1)
    if error.max() > _REPORTED_ROW_ERROR:
        where = _first(error == error.max())
        message = (
            f"{_entry('transitions', where)} ({names.of(where)}) sums to {sums[where]:.8g}, not 1."
        )
        if error.max() > REFUSED_ROW_ERROR:
            raise InputError(message)
        warn(f"{message} Rows were rescaled to sum to 1.")
    return np.where(error > _ROUNDING, sums, 1)


def checked_arms(
    transitions: object, rewards: object, names: Names
) -> tuple[Float[np.ndarray, "*B S A S"], Float[np.ndarray, "*B S A"]]:
    """Check transitions and rewards of the right shapes, and return copies whose rows sum to 1."""
    transitions = as_floats("transitions", transitions)
    require("transitions", transitions, np.isfinite(transitions), "a probability", names, 1)
    require("transitions", transitions, transitions >= 0, "at least 0", names, 1)
    rewards = checked_rewards(rewards, names)

    # The row of a forbidden action may be left empty, and then the arm stays where it is.
    *row, _ = unsaid = np.nonzero((rewards == -np.inf) & ~transitions.any(-1))
    transitions[*unsaid, row[-1]] = 1
    transitions /= row_divisors(transitions.sum(-1), names)[..., None]
    transitions += 0.0  # This turns -0.0 into 0.0, since the samplers read sign bits.
    return transitions, rewards

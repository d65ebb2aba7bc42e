"""The mean-field dynamics of a priority policy, which is what infinitely many arms would do."""

import numpy as np
from jaxtyping import Float

from jaxrb.engine.start import Initial, initial_law
from jaxrb.interface.registry import resolve
from jaxrb.model.base import Model, flattened, on_host, spec_of
from jaxrb.model.errors import OK, InputError, whole_number
from jaxrb.model.features import require
from jaxrb.model.limits import MAX_ENTRIES
from jaxrb.model.mean_field import mean_field_step
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.identical import Order
from jaxrb.policies.indices import LPIndex, Whittle
from jaxrb.policies.priority import Priority
from jaxrb.policies.protocol import Policy, name_of, undefined_here
from jaxrb.results.result import Trajectory
from jaxrb.solvers.lp import relax_long_run


def follow_order(
    spec: Spec, order: Order, start: Float[np.ndarray, "B runs S"], steps: int
) -> Trajectory:
    """Run the mean field of a flat batch, from several starts on each instance."""
    rank = order.rank[:, None]
    best_first = np.argsort(rank)
    is_eligible = (order.worth_pulling | spec.budgets.all_exact)[:, None]
    distribution = np.empty((*start.shape[:2], steps, spec.num_states))
    reward = np.empty(distribution.shape[:-1])
    now = start
    for step in range(steps):
        queue = np.take_along_axis(now * is_eligible, best_first, -1)
        ahead = queue.cumsum(-1) - queue
        served = np.clip(spec.alpha[:, None, None] - ahead, 0, queue)
        pulled = np.take_along_axis(served, rank, -1)
        distribution[:, :, step] = now
        now, reward[:, :, step] = mean_field_step(spec, np.stack([now - pulled, pulled], -1), step)
    return Trajectory(distribution, reward)


def priority_trajectory(
    bandit: Model,
    policy: str | Policy = "lp-index",
    steps: int = 1000,
    *,
    initial: Initial = None,
) -> Trajectory:
    """Follow a priority policy with infinitely many arms, to show its cycles and false attractors.

    At each step the budget goes to the states in order, and the shares of the arms move by their
    expected transitions, in float64.

    Args:
        bandit: A `Bandit` with a long-run average; one instance or a batch.
        policy: "lp-index", "whittle" or a `Priority`.
        steps: The number of steps.
        initial: The first states, as in `simulate`.

    Returns:
        Each step's distribution and reward. In a batch they are NaN where the policy is undefined.

    Raises:
        InputError: If the policy is not a fixed order, or the model is of another kind.
        PolicyUndefined: If the policy is undefined on a single instance.

    Examples:
        >>> path = jaxrb.priority_trajectory(jaxrb.example("three-state"), steps=1000)
        >>> path.reward[-4:]  # The index policy cycles for ever.
        array([0.15 , 0.079, 0.15 , 0.079])
    """
    given = on_host(bandit, "priority_trajectory")
    chosen = resolve(policy)
    require(spec_of(given), "priority_trajectory")
    if not isinstance(chosen, LPIndex | Whittle | Priority):
        raise InputError(
            f"{name_of(chosen)} is not a priority policy: use lp-index, whittle or a Priority."
        )
    bandit = flattened(given)
    spec = spec_of(bandit)
    steps = whole_number("steps", steps, 1, MAX_ENTRIES // spec.rewards.size)
    lp = relax_long_run(spec)
    order, status = chosen.for_model(bandit).prepare_batch(bandit, lp)
    if not given.batch_shape and status[0] != OK:
        raise undefined_here(name_of(chosen), status[0])

    start = initial_law(initial, spec_of(given), lp.stationary, [1])
    start = np.where((status == OK)[:, None, None], start, np.nan)
    distribution, reward = follow_order(spec, order, start, steps)
    shape = (*given.batch_shape, steps)
    return Trajectory(distribution.reshape(*shape, -1), reward.reshape(shape))

"""`plan` and `evaluate`: solve and judge a model wholly on the device."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance
from jaxrb.model.arguments import Numbers
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.solvers.device.plan import Plan, outcome_of, plan_of, row_axis

# Newton's method follows each price through every step, so its work grows as the square of their number.
_MAX_PRICES = 1000
_MAX_TANGENTS = 2 * 10**8


@jax.jit
def _plan(spec: Spec, temperature: Array | None) -> Plan:
    """Plan one instance, and drop the axes that this kind of model has not."""
    found = plan_of(spec, temperature)
    steps = row_axis(spec)
    cells = (*steps, *spec.cell_shape)
    return Plan(
        found.value,
        found.prices.reshape(*steps, -1),
        found.policy.reshape(cells),
        found.advantage.reshape(cells),
        found.occupancy.reshape(cells),
    )


def _check_size(spec: Spec) -> None:
    steps = spec.objective.horizon or 1
    # A signal's phases, or the places in an endless cycle, are planned as if they were further states.
    copies = math.prod(row_axis(spec)) // steps
    prices = steps * copies * spec.num_budgets
    slopes = prices * steps * copies * spec.num_cells
    moves = copies**2 * spec.num_cells * spec.num_states
    if prices > _MAX_PRICES or max(slopes, moves) > _MAX_TANGENTS:
        what = (
            f"A horizon of {steps:,} steps"
            if spec.objective.horizon
            else f"A cycle of {copies:,} steps"
        )
        advice = (
            "Use a discount, or jaxrb.solve_lp."
            if spec.objective.horizon
            else "Use jaxrb.solve_lp."
        )
        raise InputError(
            f"{what} is too long to plan on the device for this model: it has "
            f"{prices:,} prices (limit {_MAX_PRICES:,}), whose slopes take {max(slopes, moves):,} "
            f"numbers (limit {_MAX_TANGENTS:,}). {advice}"
        )


def plan(model: Model, temperature: float | Array = 0.0) -> Plan:
    """Solve a model's LP on the device, as a pure function with no call to the host.

    At temperature 0 this is the LP of `jaxrb.solve_lp`, to about 1e-3 of the rewards' size in float32 and
    1e-6 in float64. Then only `value` has derivatives; the other fields have NaN for theirs.

    At a positive temperature the objective gains that multiple of the policy's entropy. The policy
    becomes exp(advantage / temperature), and every field is smooth in every array of the model. Its
    first derivatives are exact, by implicit differentiation. Such a plan earns at least the LP's value
    less temperature * log(A) a step.

    With a discount and no horizon, the budgets hold on the discounted average, at one price each. That
    bound is looser than the one from `solve_lp`, whose budgets hold at every step. Under a signal the prices
    depend on today's phase alone, as in `solve_lp(model, depth=1)`.

    Args:
        model: Any dense model in discrete time; one instance or a batch. It may be traced.
        temperature: The weight of the entropy, in units of one step's reward. If traced, it must
            be positive.

    Returns:
        The plan. It is checked against the conditions of optimality, and is NaN if it misses them. That
        happens if the model is not valid, if the budget cannot be met, or if the precision is too low for
        the model, as when arms mix very slowly. `jax.enable_x64` mends many such cases.

    Raises:
        InputError: If the model has rates, or too long a horizon, or the temperature is negative.

    Examples:
        >>> found = jaxrb.diff.plan(jaxrb.example("three-state"))
        >>> print(f"{found.value:.4f} {found.prices[0]:.3f}")
        0.1238 0.182
    """
    spec = on_device(model, "plan", "fleet", "horizon", "discount", "phases").unlabelled()
    if np.ndim(temperature) or not (is_traced(temperature) or 0 <= temperature < np.inf):
        raise InputError(f"temperature must be one number, from 0, not {temperature!r:.40}.")
    _check_size(spec)
    warmth = jnp.asarray(temperature, float) if is_traced(temperature) or temperature else None
    return per_instance(lambda instance: _plan(instance, warmth), spec)


@jax.jit
def _evaluate(spec: Spec, policy: Array) -> tuple[Array, Array]:
    chances = (policy / policy.sum(-1, keepdims=True)).reshape(-1, *spec.rewards.shape)
    reward, spending = outcome_of(spec, chances)
    return reward, spending if spec.objective.horizon else spending[0]


def evaluate(model: Model, policy: Numbers) -> tuple[Float[Array, "*B"], Float[Array, "... K"]]:
    """Return what an arm earns and spends if all follow a policy freely, with no budget to stop them.

    It is pure, and smooth in the model and in the policy. Use it to judge a plan on another model
    than the one that it was made for. The plan may overspend there, so look at both results.

    Args:
        model: A `Bandit` or a `Fleet` in discrete time; one instance or a batch. It may be traced.
        policy: The chance of each action, in the shape of the model's rewards. With a horizon it may
            have an axis of steps after the batch's. Each row is rescaled to sum to 1.

    Returns:
        The reward for each arm, which is the long-run average or the total; and what an arm spends
        of each budget in a step, (K,). With a discount the spending is its discounted average, and with
        a horizon it has a first axis of steps. Both are NaN if the model is not valid, or if a long-run
        average depends on the start or is lost in rounding.

    Raises:
        InputError: If the model has rates, or the policy has another shape.

    Examples:
        >>> bandit = jaxrb.example("three-state")
        >>> reward, spending = jaxrb.diff.evaluate(bandit, jaxrb.diff.plan(bandit).policy)
        >>> print(f"{reward:.4f} {spending[0]:.2f}")
        0.1238 0.40
    """
    spec = on_device(model, "evaluate", "fleet", "horizon", "discount").unlabelled()
    chances = jnp.asarray(policy, float)
    shapes = [(*spec.batch_shape, *spec.cell_shape)]
    if horizon := spec.objective.horizon:
        shapes.append((*spec.batch_shape, horizon, *spec.cell_shape))
    if chances.shape not in shapes:
        raise InputError(
            f"policy must have the shape {' or '.join(map(str, shapes))}, not {chances.shape}."
        )
    return per_instance(_evaluate, spec, chances)

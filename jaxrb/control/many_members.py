"""Make today's list for a fleet that is too large for its LP, as when its rules add many counters.

A sample of the members gives the prices of the coming steps. At those prices each member is an MDP of its
own, which is solved with the counter kept apart from the state. That leaves a model of today alone, whose
rewards include what follows.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb.control.ledger import Crowd, Ruled
from jaxrb.engine.assembly import pace_of
from jaxrb.model.additions import Rules
from jaxrb.model.base import (
    Model,
    counters_of,
    spec_of,
    spec_without_rules,
    with_arrays,
)
from jaxrb.model.budgets import AT_MOST, TOTAL
from jaxrb.model.counters import Counter, Counters, staying_and_replaced
from jaxrb.model.errors import OK
from jaxrb.model.members import of_types, representatives
from jaxrb.model.population import with_whole_arms
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Context, PolicyUndefined
from jaxrb.solvers.answers.solution import Infeasible
from jaxrb.solvers.blas import one_blas_thread
from jaxrb.solvers.lp import relax
from jaxrb.solvers.totals import price_search, timed

# These are numbers of probabilities, with the counters written out.
_MOST_ENTRIES = 5_000_000
_SAMPLED_ENTRIES = 2_000_000
_FEWEST_SAMPLED = 80
_MOST_SAMPLED = 600
# These are pairs of a state and an action, over all the steps of a plan.
_MOST_CELLS_IN_A_REPORT = 8_000_000
_SAMPLED_CELLS = 1_500_000
# The LP of the long run, and that of a discount, take about as long as a plan of so many steps.
_ROWS_OF_THE_LONG_RUN = 8
_ROWS_OF_A_DISCOUNT = 32
# The long run is planned so many steps ahead, and a discount until the rest has this little weight.
_STEPS_OF_THE_LONG_RUN = 200
_NEGLIGIBLE_WEIGHT = 3e-3
_TEMPERATURE = 0.1  # Less smoothing of the prices' LP would only fit the sample's noise.


def _entries_with_rules(model: Model) -> int:
    return model.transitions.size * (len(counters_of(model)) ** 2 if model.rules else 1)


def has_many_members(model: Model) -> bool:
    """Say whether lp-index is to make a model's list in this way."""
    if model.fairness or model.num_types <= _MOST_SAMPLED or model.objective.is_continuous:
        return False
    if model.rules and _entries_with_rules(model) > _MOST_ENTRIES:
        return True
    return model.objective.is_total and not timed.methods_for(spec_of(model).averaged())


def stand_in(model: Model, arms: int) -> Model:
    """Return the model for a report: a sample of the members if the whole LP would take too long."""
    if not has_many_members(model):
        return model
    spec = spec_of(model)
    rows = max(spec.objective.horizon or 0, spec.objective.period, _ROWS_OF_THE_LONG_RUN)
    if spec.objective.truncated_weight:
        rows = max(rows, _ROWS_OF_A_DISCOUNT)
    if (cells := rows * spec.num_cells) <= _MOST_CELLS_IN_A_REPORT:
        return model
    count = np.clip(_SAMPLED_CELLS * model.num_types // cells, _FEWEST_SAMPLED, _MOST_SAMPLED)
    return with_whole_arms(representatives(model, int(count)), arms)


def _from_today(spec: Spec, context: Context) -> Spec:
    """Let a model's horizon, phases and budgets begin at today's step."""
    step = int(context.step)
    spec = spec.with_objective(horizon=spec.objective.steps_left(step))
    if spec.budgets.is_scheduled:
        spec = spec.with_budgets(amounts=spec.budgets.amounts[step:])
    if (schedule := spec.schedule) is None:
        return spec
    if schedule.is_signal:
        schedule = dataclasses.replace(schedule, order=(int(context.phase),), depth=1)
    else:
        schedule = dataclasses.replace(
            schedule, order=tuple(np.roll(schedule.order, -step).tolist())
        )
    return spec.replace(schedule=schedule)


def _sample_from_today(
    model: Model, places: Int[np.ndarray, " N"], ruled: Ruled, context: Context
) -> Spec:
    wanted = _SAMPLED_ENTRIES * model.num_types // _entries_with_rules(model)
    count = min(np.clip(wanted, _FEWEST_SAMPLED, _MOST_SAMPLED), len(places))
    types, states = np.divmod(places, model.num_states)
    sampled = np.random.default_rng(0).choice(np.sort(types), count, replace=False)
    spec = _from_today(spec_of(of_types(model, sampled)), context)
    # Each sampled type starts as all the arms do. Otherwise too many might fall due together by chance.
    start = np.bincount(ruled.counter * model.num_states + states, minlength=spec.num_states)
    return spec.replace(start=np.tile(start / len(places), (count, 1)))


def _plan(sample: Spec) -> tuple[Float[np.ndarray, "rows K"], Float[np.ndarray, " K"]]:
    """Return the prices of a plan's rows, and the share of each budget that today may spend.

    Under a signal the prices follow today's phase alone.
    """
    budgets = sample.budgets
    has_a_signal = sample.schedule is not None and sample.schedule.is_signal
    is_plain = sample.objective.steps > 1 and not has_a_signal and not budgets.is_total.any()
    if is_plain and (rows := price_search.most_rows(sample)):
        with contextlib.suppress(Infeasible), one_blas_thread(), np.errstate(all="ignore"):
            dual, _ = price_search.search(sample, rows, coldest=_TEMPERATURE)
            return dual.origin / dual.units, np.ones(sample.num_budgets)
    solution = relax(sample.flat).solution
    if solution.status[0] != OK:
        raise PolicyUndefined(f"The coming steps cannot be planned: {solution.status[0]}.")
    if not budgets.is_total.any():
        return solution.prices[0], np.ones(sample.num_budgets)
    spare = np.maximum(budgets.amounts[0] - solution.spending[0].sum(0), 0)
    return solution.prices[0], np.nan_to_num(pace_of(sample, solution.spending[0], spare)[0], nan=1)


@jax.jit
def _later_values(
    arrays: tuple[Any, ...], following: Array, added: Array, chain: Array, last: Array, steps: Any
) -> Float[Array, "Q M S T"]:
    """Go backward through the `steps` of a plan, each of which has a phase and prices for its Q rows."""

    def of_row(later: Float[Array, "M S T"], phase: Array, prices: Array) -> Array:
        staying, replaced, rewards, costs = jax.tree.map(lambda array: array[phase], arrays)
        net = rewards - (costs * prices[:, None, None, None]).sum(0)
        reached = later[following]
        states = range(later.shape[1])
        expected = sum(staying[None, :, :, s] * reached[:, :, None, s] for s in states)
        if replaced is not None:
            net += sum(replaced[:, :, s] * later[0, s][None, None] for s in states)
        worth = net[None] + expected
        best = (worth + added[:, :, None, None]).max(1)
        return jnp.where(best > -jnp.inf, best, worth.max(1))

    def back_up(values: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        # A constant for each type changes no choice, and would cost float32 its digits.
        values -= values[:1, :1, :1]
        later = (chain[:, :, None, None, None] * values[None]).sum(1)
        return jax.vmap(of_row)(later, *step), None

    return jax.lax.scan(back_up, last, steps, reverse=True)[0]


def _next_values(
    model: Model, counters: Counters, prices: Float[np.ndarray, "rows K"], context: Context
) -> Float[np.ndarray, "M S T"]:
    """Return each type's values at the next step, as they are seen from today."""
    spec = _from_today(spec_without_rules(model), context)
    objective = spec.objective
    count = objective.horizon or _STEPS_OF_THE_LONG_RUN
    if objective.discount:
        count = min(
            objective.steps, 1 + int(np.log(_NEGLIGIBLE_WEIGHT) / np.log(objective.discount))
        )
    layout = spec.layout
    rows = layout.row(np.arange(1, count)[:, None], np.arange(layout.histories), len(prices))
    rows = np.broadcast_to(rows, (count - 1, layout.histories))
    phases = np.zeros(len(prices), int)
    chain = np.ones((1, 1))
    if spec.schedule is not None:
        phases = spec.schedule.phases_of_rows(len(prices))
        chain = spec.schedule.chain if spec.schedule.is_signal else chain

    by_phase = (-1, model.num_types, model.num_states, model.num_actions)
    moves = model.transitions.reshape(*by_phase, model.num_states)
    arrays = (
        *jax.tree.map(
            lambda part: objective.discount_factor * part.transpose(0, 3, 2, 4, 1),
            staying_and_replaced(moves, model.turnover),
        ),
        model.rewards.reshape(by_phase).transpose(0, 3, 2, 1),
        spec.budgets.costs.reshape(*by_phase, spec.num_budgets).transpose(0, 4, 3, 2, 1),
    )
    last = np.zeros((len(chain), len(counters), model.num_states, model.num_types))
    last += 0 if model.terminal is None else model.terminal.T
    tables = (counters.following(model.num_actions), counters.added_rewards(model.num_actions))
    with jax.enable_x64(False):
        values = _later_values(arrays, *tables, chain, last, (phases[rows], prices[rows]))
    return np.tensordot(chain[int(context.phase) % len(chain)], np.asarray(values, float), 1)


def _must_be_pulled(crowd: Crowd, gains: Float[np.ndarray, " N"]) -> Bool[np.ndarray, " N"]:
    """For each deadline in turn, mark the arms that gain most, until today has done its share."""
    order = np.argsort(-gains, kind="stable")
    is_marked = np.zeros(len(gains), bool)
    for ahead, needed in enumerate(crowd.needed):
        missing = needed - is_marked @ crowd.costs
        free = order[((crowd.may_rest_for <= ahead) & ~is_marked & (gains > -np.inf))[order]]
        costs = crowd.costs[free]
        is_marked[free] = ((costs.cumsum(0) - costs < missing - 1e-6) & (costs > 0)).any(1)
    return is_marked


def model_of_today(
    model: Any, places: Int[np.ndarray, " N"], ruled: Ruled | None, context: Context
) -> tuple[Model, Int[np.ndarray, " N"]]:
    """Return a fleet of one step with a type for each arm, and each arm's place in it.

    A total budget of the `model` must be what is left of it.
    """
    if ruled is None:
        one_counter = Counters(Rules(), (Counter(),), ())
        ruled = Ruled(one_counter, np.zeros(len(places), int), None)
    prices, todays_shares = _plan(_sample_from_today(model, places, ruled, context))
    types, states = np.divmod(places, model.num_states)
    present, own = np.unique(types, return_inverse=True)
    values = _next_values(of_types(model, present), ruled.counters, prices, context)
    arms = np.arange(len(places))
    today = of_types(model.phases[int(context.phase)] if model.phase_names else model, types)
    following = ruled.counters.following(model.num_actions)[ruled.counter]
    later = values[following, :, own[:, None]]
    after_resting = later[:, 0]
    staying, replaced = staying_and_replaced(today.transitions, today.turnover)
    # The terminal reward is what follows a rest, and the rewards get what the counters change of that.
    change = np.einsum("nsat,nat->nsa", staying, later - after_resting[:, None])
    if replaced is not None:
        change += np.einsum("nsat,nt->nsa", replaced, values[0, :, own] - after_resting)
    free = today.rewards + model.objective.discount_factor * change
    rewards = free + ruled.counters.added_rewards(model.num_actions)[ruled.counter, None]
    rewards = np.where((rewards > -np.inf).any(-1, keepdims=True), rewards, free)
    if ruled.crowd is not None:
        follows = np.einsum("nat,nt->na", today.transitions[arms, states], after_resting)
        worth = rewards[arms, states] + model.objective.discount_factor * follows
        with np.errstate(invalid="ignore"):
            is_forced = _must_be_pulled(ruled.crowd, worth[:, 1:].max(1) - worth[:, 0])
        rewards[arms[is_forced], states[is_forced], 0] = -np.inf
    amounts = today.budgets[int(context.step)] if today.budgets.ndim > 1 else today.budgets
    one_step = with_arrays(
        today,
        rewards=rewards,
        budgets=amounts * todays_shares,
        budget=tuple(
            AT_MOST if kind == TOTAL else kind for kind in spec_without_rules(today).budgets.kinds
        ),
        horizon=1,
        terminal=after_resting,
        initial=np.eye(model.num_states)[states],
        rules=None,
    )
    return one_step, arms * model.num_states + states

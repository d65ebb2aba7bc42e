"""Estimate the gradient of what a policy earns with whole arms, while the engine simulates it.

Counts have no path to differentiate along, so the estimate is a likelihood ratio. It is applied only to the
surpluses of `control.py`, and the rest of the gradient is known from the run's own occupancy y:

    y . d rewards + y . (d P) h + p . d budget + h . d start + sum over t of trace_t (surplus_t - baseline_t)

The trace is the sum of the earlier draws' scores, each faded by a decay. The baseline is the mean surplus of
the other replications. A budget and a start are not drawn, so a second set of runs nudges them at random.
The traces go forward with the runs, and no step is stored.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrb.engine.assembly import Run
from jaxrb.engine.audit import earned
from jaxrb.engine.signal import first_history, next_history
from jaxrb.engine.start import Start, first_counts
from jaxrb.engine.step import Engine, Outcome
from jaxrb.gradients import nudges
from jaxrb.gradients.control import Control, control_of, seen_from, usual_decay
from jaxrb.model.arguments import Integer
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Context, State, context_at, name_of, observes
from jaxrb.sampling import noise
from jaxrb.sampling.lanes import at_step, expecting_lanes
from jaxrb.sampling.linear import solve_with_pivoting

# A move that all the runs together made less often than this says nothing of its own effect.
FEWEST_MOVES = 10
ByName = dict[str, PyTree]


class Job(NamedTuple):
    """What a compiled estimate depends on besides its arrays' shapes."""

    engine: Engine
    steps: int
    burn_in: int
    replications: int


class Given(NamedTuple):
    """The arrays of an estimate. None of them is differentiated. A `decay` of None is to be chosen."""

    spec: Spec
    run: Run
    start: Start
    key: PRNGKeyArray
    decay: Float[Array, ""] | None


class Estimate(NamedTuple):
    """The mean reward, the bits of any run's faults, and the slopes that were asked for."""

    reward: Float[Array, ""]
    faults: Int[Array, ""]
    slopes: ByName


class _Step(NamedTuple):
    """One step of one run. With phases, `_in_its_phase` gives its arrays an axis of those.

    Attributes:
        state: The next state.
        outcome: The step's visits and faults.
        nudge: What was added to the budgets for each arm.
        before: The scores of what was drawn before the actions, or with them.
        after: The scores of what was drawn after them.
        moves: The arms that made each move, if they were counted.
    """

    state: PyTree
    outcome: Outcome
    nudge: Float[Array, "... K"]
    before: ByName
    after: ByName
    moves: Array | None = None


Stepper = Callable[[Run, State, noise.Words, Context], _Step]


def _plain_step(
    job: Job, spec: Spec, run: Run, state: State, pair: noise.Words, context: Context
) -> _Step:
    state, outcome = job.engine.step(run, state, pair, context)
    return _Step(state, outcome, jnp.zeros(spec.num_budgets), {}, {})


def _scored_step(
    job: Job,
    spec: Spec,
    wanted: frozenset[str],
    run: Run,
    state: State,
    pair: noise.Words,
    context: Context,
) -> _Step:
    """Take a step, with the scores of the arms' moves and of the policy's own draws, if they are wanted."""
    policy = job.engine.policy

    def log_chance(params: PyTree) -> tuple[Array, tuple]:
        taken = job.engine.step_in_view(
            dataclasses.replace(run, params=params), state, pair, context
        )
        if "log_chance" not in taken[1].records:
            raise TypeError(
                f"diff.reward has no derivative in the parameters of {name_of(policy)}, which does not "
                "report the 'log_chance' of its draws. Hold them with jax.lax.stop_gradient, or use a "
                "jaxrb.Scored policy that draws."
            )
        return taken[1].records["log_chance"], taken

    before = {}
    if "params" in wanted:
        slopes, (moved, outcome, moves) = jax.grad(log_chance, has_aux=True, allow_int=True)(
            run.params
        )
        before["params"] = [x for x in jax.tree.leaves(slopes) if x.dtype != jax.dtypes.float0]
    else:
        moved, outcome, moves = job.engine.step_in_view(run, state, pair, context)
    after = {}
    if "transitions" in wanted:
        # This is the score times the chance, which is divided out at the end.
        after["transitions"] = (
            moves.astype(float)
            - outcome.visits[..., None].astype(float) * spec.stage(context.phase).kernel.dense
        )
    return _Step(
        moved, outcome._replace(records={}), jnp.zeros(spec.num_budgets), before, after, moves
    )


def _nudged_step(
    job: Job, levels: nudges.Levels, run: Run, state: State, pair: noise.Words, context: Context
) -> _Step:
    if run.schedule is not None:
        levels = jax.tree.map(lambda array: array[context.phase], levels)
    quota, nudge, score = nudges.nudged_budgets(levels, pair, context.step)
    run = dataclasses.replace(run.at(context), quota=quota)
    state, outcome = job.engine.step(run, state, pair, context)
    return _Step(state, outcome, nudge, {"amounts": score}, {})


def _in_its_phase(spec: Spec, taken: _Step, phase: Integer, history: Array | None) -> _Step:
    """Put a step's numbers in its phase's row of zeros, and score a signal's next `history`."""
    if spec.schedule is None:
        return taken
    count = spec.schedule.count

    def spread(array: Array) -> Array:
        is_now = jnp.expand_dims(jnp.arange(count) == phase, range(1, array.ndim + 1))
        return jnp.where(is_now, array[None], 0)

    before = {name: x if name == "params" else spread(x) for name, x in taken.before.items()}
    after = dict(taken.after)
    if history is not None:  # This too is the score times the chance.
        after["switching"] = jax.nn.one_hot(history % count, count) - spec.schedule.chain[phase]
    visits, nudge, after, moves = jax.tree.map(
        spread, (taken.outcome.visits, taken.nudge, after, taken.moves)
    )
    return _Step(taken.state, taken.outcome._replace(visits=visits), nudge, before, after, moves)


def _weight(job: Job, spec: Spec, step: Integer) -> Float[Array, "..."]:
    """Return the weight of a step's reward in the objective."""
    if spec.objective.is_total:
        return spec.objective.discount_factor ** jnp.asarray(step, float)
    return jnp.where(step >= job.burn_in, 1 / (job.steps - job.burn_in), 0)


def _later_values(job: Job, spec: Spec, control: Control, step: Array) -> Float[Array, "... C"]:
    """Return the next step's discounted values. A mean that counts from the start also feels its end."""
    is_last = (step + 1 == job.steps) & (not spec.objective.is_total and not job.burn_in)
    return jnp.where(is_last, 0, spec.objective.discount_factor * at_step(control.values, step + 1))


def _added(sums: tuple[ByName, ByName], terms: ByName) -> tuple[ByName, ByName]:
    """Add to some totals by Kahan's method, since 32 bits would lose the later steps of a long run."""
    totals, lost = sums
    terms = jax.tree.map(jnp.add, terms, lost)
    new_totals = jax.tree.map(jnp.add, totals, terms)
    return new_totals, jax.tree.map(
        lambda term, old, new: term - (new - old), terms, totals, new_totals
    )


def _follow(
    job: Job,
    given: Given,
    key: PRNGKeyArray,
    stepper: Stepper,
    control: Control | None,
    nudges_start: bool,
) -> tuple[ByName, Int[Array, ""]]:
    """Run all the replications, and return their weighted means by name, and their faults."""
    spec = given.spec
    count = job.replications
    axis = job.engine.mover.runs_axis
    arms = jnp.asarray(given.run.quota.arms, float)

    def begin(key: PRNGKeyArray) -> tuple[noise.Words, PyTree, Array, ByName]:
        counts_key, nudge_key, order_key, run_key = noise.split(key, 4)
        counts = first_counts(counts_key, given.start)
        scores = {}
        if nudges_start:
            counts, scores["start"] = nudges.nudged_start(spec, counts, nudge_key)
        seed = noise.words(run_key)
        state, faults = job.engine.start_from(given.run.seeded(seed), counts, order_key)
        return seed, (state, first_history(spec.schedule)), faults, scores

    def one_step(seed: noise.Words, state: PyTree, pair: noise.Words, step: Array) -> _Step:
        """Take a step from a state that is paired with the signal's history, as is the next one."""
        seen, history = state
        context = context_at(spec.schedule, step, history)
        taken = stepper(given.run.seeded(seed), seen, pair, context)
        history = next_history(spec.schedule, history, pair)
        taken = _in_its_phase(spec, taken, context.phase, history)
        return taken._replace(state=(taken.state, history))

    def over_runs(array: Array, weights: Array) -> Array:
        return jnp.tensordot(weights, array.astype(weights.dtype), (0, axis), precision="highest")

    def sum_for_each_run(array: Array, factors: Array) -> Array:
        return (jnp.moveaxis(array, axis, 0) * factors[None]).reshape(count, -1).sum(1)

    def advance(
        state: PyTree, pair: noise.Words, traces: ByName, step: Array
    ) -> tuple[_Step, ByName, ByName]:
        """Return a step of every run, the next traces, and what the step adds to each mean."""
        taken = all_step(seeds, state, pair, step)
        visits = taken.outcome.visits
        weight = _weight(job, spec, step)
        occupancy = visits.sum(axis, dtype=float) * (weight / arms / count)
        terms = {"rewards": occupancy}
        if control is None:
            return taken, traces, terms
        values = _later_values(job, spec, control, step)
        later = seen_from(spec, step, values)
        gains = (
            spec.finite_rewards
            + spec.kernel.expected(later)
            - at_step(control.values, step)[..., None]
        )
        surplus = sum_for_each_run(visits, gains) / arms
        surplus -= sum_for_each_run(taken.nudge, at_step(control.prices, step))
        lead = (surplus - surplus.mean()) * weight / (count - 1)

        def with_scores(traces: ByName, scores: ByName) -> ByName:
            return traces | {
                name: jax.tree.map(jnp.add, traces[name], x) for name, x in scores.items()
            }

        traces = with_scores(traces, taken.before)
        terms["by surplus"] = jax.tree.map(lambda trace: over_runs(trace, lead), traces)
        if "transitions" in taken.after:
            of_own_type = spec.stages.by_type(later)[..., None, :].repeat(spec.num_states, -3)
            terms["by values"] = occupancy[..., None] * of_own_type
            terms["moves"] = taken.moves.sum(axis, dtype=float)
        if "switching" in taken.after:
            terms["by next phase"] = jnp.matmul(
                spec.kernel.forward(occupancy), values.T, precision="highest"
            )
        faded = jax.tree.map(lambda trace: given.decay * trace, traces)
        return taken, with_scores(faded, taken.after), terms

    seeds, state, faults, traces = jax.vmap(begin, out_axes=axis)(jax.random.split(key, count))
    all_step = jax.jit(expecting_lanes(count)(jax.vmap(one_step, (axis, axis, axis, None), axis)))
    first = (state, noise.step_words(seeds, 0), jnp.zeros((), int))
    like = all_step.eval_shape(seeds, *first)
    traces |= jax.tree.map(jnp.zeros_like, like.before | like.after)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, *first[:2], traces, first[2])[2])

    def body(step: Array, carry: tuple) -> tuple:
        state, pair, traces, sums, faults = carry
        taken, traces, terms = advance(state, pair, traces, step)
        pair = noise.step_words(seeds, step + 1)
        return taken.state, pair, traces, _added(sums, terms), faults | taken.outcome.faults

    carry = (*first[:2], traces, (nothing, nothing), faults)
    state, _, _, (means, _), faults = jax.lax.fori_loop(0, job.steps, body, carry)
    if spec.terminal is not None:
        census = jax.vmap(job.engine.mover.census, (axis, None))(
            state[0].population, given.run.quota.arms
        )
        means["terminal"] = spec.objective.terminal_weight * census.mean(0, dtype=float) / arms
    return means, jax.lax.reduce_or(faults, (0,))


def _levels(spec: Spec, run: Run) -> nudges.Levels:
    def of_phase(phase: Integer) -> nudges.Levels:
        return nudges.levels_of(spec.stage(phase), run.at(Context(phase=phase)).quota)

    return (
        of_phase(0)
        if spec.schedule is None
        else jax.vmap(of_phase)(jnp.arange(spec.schedule.count))
    )


def _nudged_slopes(
    job: Job, given: Given, key: PRNGKeyArray, control: Control, wanted: frozenset[str]
) -> ByName:
    """Return the slopes in the budgets and in the start. They are NaN if a nudged budget cannot be met."""
    spec = given.spec
    stepper: Stepper = functools.partial(_plain_step, job, spec)
    if "amounts" in wanted:
        stepper = functools.partial(_nudged_step, job, _levels(spec, given.run))
    means, faults = _follow(job, given, key, stepper, control, "start" in wanted)
    slopes = means["by surplus"]
    if "amounts" in wanted and spec.schedule is not None:
        slopes["amounts"] += (
            means["rewards"].sum((1, 2))[:, None, None] * control.prices[0, :, None]
        )
    elif "amounts" in wanted:
        worth = _weight(job, spec, jnp.arange(job.steps))[:, None] * control.prices
        slopes["amounts"] += worth if spec.budgets.is_scheduled else worth.sum(0, keepdims=True)
    if "start" in wanted:
        values = (
            control.values[0]
            if spec.schedule is None
            else control.values[0, spec.schedule.order[0]]
        )
        slopes["start"] += _weight(job, spec, 0) * spec.weights[:, None] * spec.by_type(values)
    return jax.tree.map(lambda slope: jnp.where(faults > 0, jnp.nan, slope), slopes)


def _by_surplus_of_moves(
    spec: Spec,
    scores: Float[Array, "C A S"],
    visits: Float[Array, "C A"],
    moves: Float[Array, "C A S"],
) -> Float[Array, "C A S"]:
    """Return what each move of one phase adds to the later surpluses.

    A rare move takes that from all the moves into the same state, by least squares: the pooled scores are
    the covariance of the moves times each state's worth.
    """
    chances = spec.by_type(spec.kernel.dense)
    occupancy = spec.by_type(visits)[..., None]
    flows = occupancy * chances
    identity = jnp.eye(spec.num_states)[None]
    covariance = flows.sum((1, 2))[..., None] * identity
    covariance -= jnp.einsum("tsau,tsav->tuv", flows, chances, precision="highest")
    # A state that is hardly ever entered keeps its worth at the LP's prices.
    ridge = occupancy.sum() * FEWEST_MOVES / moves.sum() + 1e-5 * flows.sum((1, 2, 3))
    ridge = jnp.where(moves.any(), ridge, 1)
    pooled = spec.by_type(scores).sum((1, 2))
    worth = solve_with_pivoting(covariance + ridge[:, None, None] * identity, pooled)[:, None, None]
    of_rare_moves = occupancy * (worth - (chances * worth).sum(-1, keepdims=True))
    is_common = moves >= FEWEST_MOVES
    return jnp.where(is_common, scores / spec.kernel.dense, of_rare_moves.reshape(scores.shape))


def estimate(job: Job, wanted: frozenset[str], given: Given) -> Estimate:
    """Simulate, and estimate the `wanted` slopes.

    They may be any of "transitions", "rewards", "amounts", "start", "terminal", "switching" and "params".
    Rows of chances sum to 1, so their slopes are known only up to a constant for each row.
    """
    spec = given.spec
    own_key, nudged_key = noise.split(given.key)
    is_scored = bool(wanted & {"transitions", "switching", "params"})
    is_nudged = bool(wanted & {"amounts", "start"})
    control = control_of(spec) if is_scored or is_nudged else None
    if control is not None and given.decay is None:
        # A total ends by itself, and what a learner has seen may matter for ever.
        never_fades = spec.objective.is_total or observes(job.engine.policy)
        given = given._replace(decay=jnp.ones(()) if never_fades else usual_decay(spec, control))

    if is_scored:
        stepper = functools.partial(_scored_step, job, spec, wanted)
        means, faults = _follow(job, given, own_key, stepper, control, False)
    else:
        means, faults = _follow(
            job, given, own_key, functools.partial(_plain_step, job, spec), None, False
        )
    slopes = {"rewards": means["rewards"]} | means.get("by surplus", {})
    reward = earned(means["rewards"], spec.rewards).sum()
    if spec.terminal is not None:
        slopes["terminal"] = means["terminal"]
        reward += (means["terminal"] * spec.terminal).sum()
    if "transitions" in wanted:
        of_moves = jax.vmap(_by_surplus_of_moves) if spec.phase_axis else _by_surplus_of_moves
        by_surplus = of_moves(spec.stages, slopes["transitions"], means["rewards"], means["moves"])
        slopes["transitions"] = means["by values"] + by_surplus
    if "switching" in wanted:
        assert spec.schedule is not None
        chances = spec.schedule.chain
        slopes["switching"] = means["by next phase"] + slopes["switching"] / jnp.where(
            chances > 0, chances, 1
        )
    if control is not None and is_nudged:
        slopes |= _nudged_slopes(job, given, nudged_key, control, wanted)
    return Estimate(reward, faults, {name: slopes[name] for name in wanted})

"""`sensitivity`: how much each of a model's numbers moves what a policy really earns."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Bool

from jaxrb.backends import refuse_if_forked
from jaxrb.engine.audit import Fault
from jaxrb.engine.choice import needs_float64
from jaxrb.files.results.rows import Tabular
from jaxrb.gradients.envelope import bound_and_slopes
from jaxrb.interface.earning import estimated, job_of, lengths_of
from jaxrb.interface.pure import one_instance, prepare, ready_to_run
from jaxrb.interface.registry import resolve
from jaxrb.model.arguments import Seed
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, on_host, spec_of, spec_without_rules
from jaxrb.model.errors import seed_number, warn, whole_number
from jaxrb.model.evidence import moves_by_row
from jaxrb.model.features import require
from jaxrb.model.labels import action_labels, resource_labels, state_labels, type_labels
from jaxrb.model.population import with_whole_arms
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import MAX_ARMS, Policy, name_of, observes
from jaxrb.results.result import half_width

_GROUPS = 16  # The intervals come from this many independent groups of runs.
_SMALL_CHANGE = 0.01
_LONG_RUNS = 256
_TOTAL_RUNS = 8192
Slopes = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity(Tabular):
    """The slopes of a policy's reward in a model's numbers, with the policy's plan held.

    The arrays go by the names "transitions", "rewards", "budgets" and, where they count, "initial" and
    "terminal". Each has the shape of the model's own, and a `Bandit`'s budget is its alpha. A chance
    grows at the expense of the others in its row, in proportion, so a chance of 1 has NaN.

    The `rows` rank the numbers by the size of their `effect`, which is the `slope` times the `change`.
    They leave out the chances that are 0, and list only one of a row's two chances.

    Attributes:
        policy: The policy's name.
        arms: The number of arms.
        reward: What the policy earns for each arm.
        reward_ci95: The half-width of its 95% interval.
        upper_bound: The LP's bound.
        slopes: The slopes of the reward.
        ci95: The half-widths of their 95% intervals, which cover the noise and not the estimator's bias.
        bound_slopes: The slopes of the bound.
        changes: The change in each number by which it is ranked. That is 0.01 for a chance, 1% of the
            rewards' range for a reward, and 1% of the largest cost for a budget. In a fitted model it is
            a chance's standard error, and NaN for the numbers that were not estimated from moves.
        model: The model, with its shares rounded to whole arms.

    Examples:
        >>> found = jaxrb.sensitivity(jaxrb.example("three-state"), "lp-index", steps=300)
        >>> found.slopes["transitions"].shape, list(found.rows()[0])[:4]
        ((3, 2, 3), ['number', 'state', 'action', 'next_state'])
    """

    policy: str
    arms: int
    reward: float
    reward_ci95: float
    upper_bound: float
    slopes: Slopes
    ci95: Slopes
    bound_slopes: Slopes
    changes: Slopes
    model: Model

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        spec = spec_without_rules(self.model)
        blocks = []
        for name, values in _numbers(spec).items():
            if name not in self.slopes:
                continue
            is_listed = _is_listed(spec, name, values)
            arrays = {
                "value": values,
                "slope": self.slopes[name],
                "ci95": self.ci95[name],
                "bound_slope": self.bound_slopes[name],
                "change": self.changes[name],
                "effect": self.slopes[name] * self.changes[name],
            }
            listed = {title: x.reshape(values.shape)[is_listed] for title, x in arrays.items()}
            blocks.append(_labels(spec, name, np.nonzero(is_listed)) | listed)
        columns = {title: np.concatenate([block[title] for block in blocks]) for title in blocks[0]}
        order = np.argsort(-abs(columns["effect"]), kind="stable")
        yield {title: column[order] for title, column in columns.items()}


def _numbers(spec: Spec) -> Slopes:
    """Return a model's arrays by their names here. All but the budgets have an axis of types."""
    numbers = {
        "transitions": spec.by_type(spec.kernel.dense),
        "rewards": spec.by_type(spec.rewards),
        "budgets": spec.budgets.amounts,
    }
    if spec.objective.is_total:
        numbers["initial"] = spec.start
    if spec.terminal is not None:
        numbers["terminal"] = spec.by_type(spec.terminal)
    return numbers


def _is_listed(spec: Spec, name: str, values: np.ndarray) -> Bool[np.ndarray, "..."]:
    if name == "budgets":
        return np.ones(values.shape, bool)
    is_listed = np.isfinite(values) & np.expand_dims(spec.is_real, tuple(range(2, values.ndim)))
    if name == "transitions":
        is_listed &= spec.by_type(spec.allowed)[..., None]
    if name in ("transitions", "initial"):
        is_possible = values > 0
        is_listed &= is_possible & (values < 1)
        # Where there are two outcomes, the first one's slope is only that of the second, reversed.
        is_listed &= (is_possible.sum(-1, keepdims=True) > 2) | (is_possible.cumsum(-1) > 1)
    return is_listed


def _labels(spec: Spec, name: str, places: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
    """Return the columns of text that say which numbers of an array these are."""
    axes = {
        "type": type_labels(spec),
        "state": state_labels(spec),
        "action": action_labels(spec),
        "next_state": state_labels(spec),
    }
    blank = np.full(len(places[0]), "", object)
    columns = {"number": np.full(len(blank), name, object)} | dict.fromkeys(axes, blank)
    if name == "budgets":
        steps, kinds = places
        names = np.array(resource_labels(spec), object)[kinds]
        when = np.array([f" at step {step}" for step in steps], object)
        columns["resource"] = names + when if spec.budgets.is_scheduled else names
    else:
        for (title, labels), place in zip(axes.items(), places, strict=False):
            columns[title] = np.array(labels, object)[place]
        columns["resource"] = blank
    if not spec.has_types:
        del columns["type"]
    return columns


def _in_proportion(slopes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the slope in each chance when the rest of its row gives way in proportion."""
    centred = slopes - np.where(chances > 0, slopes * chances, 0).sum(-1, keepdims=True)
    return centred / np.where(chances < 1, 1 - chances, np.nan)


def _as_users_see_them(model: Model, arrays: Slopes) -> Slopes:
    spec = spec_without_rules(model)
    shapes = {
        "transitions": model.transitions.shape,
        "rewards": spec.cell_shape,
        "budgets": np.shape(getattr(model, model._amounts_field)),
    }
    return {name: x.reshape(shapes.get(name, spec.state_shape)) for name, x in arrays.items()}


def _changes(model: Model) -> Slopes:
    spec = spec_without_rules(model)
    numbers = _numbers(spec)
    chances = numbers["transitions"]
    moves = moves_by_row(model).reshape(chances.shape[:-1])[..., None]
    if np.isfinite(moves).any():
        errors = np.where(
            np.isfinite(moves), np.sqrt(chances * (1 - chances) / (moves + 1)), np.nan
        )
        return {name: np.full(x.shape, np.nan) for name, x in numbers.items()} | {
            "transitions": errors
        }
    spread = np.ptp(spec.rewards[spec.allowed]) or 1.0
    scales = {"rewards": spread, "terminal": spread, "budgets": spec.budgets.units}
    return {
        name: np.full(x.shape, _SMALL_CHANGE * scales.get(name, 1)) for name, x in numbers.items()
    }


def _summed_over_counters(spec: Spec, name: str, slopes: np.ndarray) -> np.ndarray:
    """Return the slopes in one of the user's arrays, each of whose entries the rules repeat."""
    if (counters := spec.counters) is None or name == "budgets":
        return slopes
    if name == "initial":
        return slopes[:, : len(counters.states)]
    if name == "transitions":
        following = counters.following(spec.num_actions).repeat(len(counters.states), 0)
        by_counter = slopes.reshape(*slopes.shape[:-1], len(counters), -1)
        slopes = np.take_along_axis(by_counter, following[None, :, :, None, None], -2)[..., 0, :]
        slopes = np.where(spec.by_type(spec.allowed)[..., None], slopes, 0)
    return counters.summed(slopes, 1)


def _by_proportions(model: Model, slopes: dict[str, HostOrDevice]) -> Slopes:
    """Shape some slopes like the user's `_numbers`, and let each row of chances keep its sum."""
    spec = spec_of(model)
    shapes = {name: x.shape for name, x in _numbers(spec).items()}
    shaped = {
        name: _summed_over_counters(spec, name, np.asarray(x, float).reshape(shapes[name]))
        for name, x in slopes.items()
    }
    numbers = _numbers(spec_without_rules(model))
    for name in shaped.keys() & {"transitions", "initial"}:
        shaped[name] = _in_proportion(shaped[name], numbers[name])
    return shaped


def sensitivity(
    model: Model,
    policy: str | Policy = "lp-index",
    arms: int = 100,
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int | None = None,
    seed: Seed = 0,
    *,
    progress: Callable[[float], None] | None = None,
) -> Sensitivity:
    """Estimate the slopes of `jaxrb.diff.reward` with intervals, and rank the model's numbers by them.

    The policy keeps the plan that it made for the model. So a slope says what happens to the reward if
    the world differs from the model, and not what a new plan would earn.

    Args:
        model: One `Bandit` or `Fleet` in discrete time, with any objective.
        policy: A policy's name, or a `Policy`. A learner's reward has no slopes in the rewards.
        arms: The number of arms.
        steps: The steps of each run, 2,000 by default. A horizon or a discount settles them.
        replications: The independent runs, from 32. They are 256 by default, or 8,192 for a total.
        burn_in: The first steps, which are left out of a long-run average. By default they are a tenth.
        seed: The same seed gives the same numbers.
        progress: A function that is called with the share of the work that is done.

    Returns:
        The slopes, their intervals, and those of the LP's bound.

    Raises:
        InputError: If the model is a batch or has rates.
        PolicyError: If the policy breaks the protocol.

    Examples:
        >>> found = jaxrb.sensitivity(jaxrb.example("three-state"), "lp-index", steps=300)
        >>> print(f"{found.slopes['budgets']:.1f} {found.bound_slopes['budgets']:.2f}")
        0.2 0.18
    """
    refuse_if_forked()
    model = one_instance(on_host(model, "sensitivity"), "sensitivity")
    require(spec_of(model), "sensitivity", "fleet", "horizon", "discount")
    arms = whole_number("arms", arms, 1, MAX_ARMS)
    model = with_whole_arms(model, arms)
    spec = spec_of(model)
    steps, left_out = lengths_of(spec, steps, burn_in or 0)
    if burn_in is None and not spec.objective.is_total:
        left_out = steps // 10
    if replications is None:
        replications = _TOTAL_RUNS if spec.objective.is_total else _LONG_RUNS
    in_a_group = -(-whole_number("replications", replications, 2 * _GROUPS, 10**7) // _GROUPS)

    chosen = resolve(policy)
    names = [name for name in _numbers(spec) if not (name == "rewards" and observes(chosen))]
    inner_names = {
        name: {"budgets": "amounts", "initial": "start"}.get(name, name) for name in names
    }
    rewards = []
    groups = []
    with jax.enable_x64(needs_float64(chosen, arms) or jax.enable_x64.value):
        ready = ready_to_run(model, spec, chosen, prepare(model, chosen, arms=arms), arms)
        high, low = divmod(seed_number(seed), 2**32)
        key = jax.random.fold_in(jax.random.key(low), high)
        job, given = job_of(spec.unlabelled(), ready, key, (steps, left_out), in_a_group)
        for group_key in jax.random.split(key, _GROUPS):
            found = estimated(job, frozenset(inner_names.values()), given._replace(key=group_key))
            if found.faults:
                raise Fault(int(found.faults)).error(ready.policy, "in some run", spec)
            rewards.append(float(found.reward))
            groups.append(
                _by_proportions(model, {name: found.slopes[inner_names[name]] for name in names})
            )
            if progress is not None:
                progress(len(groups) / _GROUPS)

    by_group = {name: np.stack([group[name] for group in groups], -1) for name in names}
    if np.isnan(by_group["budgets"]).any():
        warn(
            "The slopes in the budgets and the start are NaN: a slightly different budget cannot be met."
        )
    (bound,), of_bound = bound_and_slopes(spec.flat.written_out())
    arrays = (
        {name: x.mean(-1) for name, x in by_group.items()},
        {name: half_width(x[..., None]) for name, x in by_group.items()},
        _by_proportions(model, _numbers(of_bound[0])),
        _changes(model),
    )
    slopes, widths, bound_slopes, changes = (_as_users_see_them(model, x) for x in arrays)
    reward = float(np.mean(rewards))
    reward_ci95 = float(half_width(np.array(rewards)[:, None]))
    return Sensitivity(
        name_of(chosen),
        arms,
        reward,
        reward_ci95,
        float(bound),
        slopes,
        widths,
        bound_slopes,
        changes,
        model,
    )

"""Measure whether a history shows that pulls help, by judging the fitted rule on arms that it has not seen.

The arms are split in two. The rule is planned on each half and followed, in the mean field, on the model of
the other half. Resampling that other half's arms gives the variance. The split is repeated, and the gains
and their variances are averaged. The two halves' gains are correlated, which could double the variance of
their mean, but averaging over splits takes at least as much away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, special

from jaxrb.fitting import gaps
from jaxrb.fitting.records import Tally
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.fleet import Fleet
from jaxrb.model.notes import Effect, Interval
from jaxrb.model.transformations.beliefs import beliefs_of
from jaxrb.solvers.lp import relax

MAX_STRATA = 12
_SPLITS = 6
_RESAMPLES = 20
_FEWEST_RESAMPLES = 4
_FEWEST_ARMS = 20  # With fewer arms than this, single periods are held out.
# The rule that is judged has seen half of the data, so the gain of the rule that is run may be higher.
# The interval reaches further up by this factor, which `make coverage` tests.
_UPWARD = 1.5
_ENTRIES = 8_000_000
_STEPS = 200
_AGES = 10


class _Models(NamedTuple):
    """The models of H halves of the data. The first of D is the estimate, and the others are resampled."""

    transitions: Float[np.ndarray, "H D G S A S"]
    rewards: Float[np.ndarray, "H D G S A"]


class _Programme(NamedTuple):
    """The setting in which the rule is judged. `is_live` marks the states that are not final."""

    start: Float[np.ndarray, "G S"]
    weights: Float[np.ndarray, " steps"]
    budget: float
    is_exact: bool
    costs: Float[np.ndarray, " A"]
    is_live: Bool[np.ndarray, " S"]


def _counter(
    units: np.ndarray,
    count: int,
    cells: tuple[np.ndarray, ...],
    shape: tuple[int, ...],
    amounts: HostOrDevice = 1.0,
) -> sparse.csr_array:
    """Return the matrix that turns weights of the units into weighted sums by cell."""
    flat = np.ravel_multi_index(cells, shape)
    return sparse.csr_array(
        (amounts * np.ones(len(flat)), (flat, units)), (int(np.prod(shape)), count)
    )


def _models(
    tally: Tally,
    stratum: Int[np.ndarray, " N"],
    rewards: np.ndarray,
    is_given: np.ndarray,
    resamples: int,
    rng: np.random.Generator,
) -> tuple[_Models, int]:
    """Fit a model to each half of each split, and to its resamples. Also count the units that were split."""
    table = tally.table
    paid = tally.payments
    _, size, choices, _ = tally.moves.shape
    shape = (int(stratum.max()) + 1, int(table.length.max()), size, choices, size + 1)
    by_arms = len(stratum) >= _FEWEST_ARMS
    count = len(stratum) if by_arms else len(table.arm)
    cells = (stratum[table.arm], table.length - 1, table.state, table.action, table.target)
    counters = [
        _counter(table.arm if by_arms else np.arange(count), count, cells, shape, table.weight)
    ]
    if paid is not None:
        units = paid.arm if by_arms else np.arange(len(paid.arm)) % count
        rows = (stratum[paid.arm], paid.state, paid.action)
        counters += [
            _counter(units, count, rows, (shape[0], size, choices), x) for x in (1.0, paid.amount)
        ]
    sums = []
    for _ in range(_SPLITS):
        side = rng.permutation(count) % 2
        weights = np.c_[np.ones(count), rng.exponential(size=(count, resamples))]
        sums += [[(x @ (weights * (side == half)[:, None])).T for x in counters] for half in (0, 1)]
    seen, *earnings = (np.array(part) for part in zip(*sums, strict=True))
    seen = seen.reshape(*seen.shape[:2], *shape)

    # Each row has one move of prior, spread like its state's moves under any action.
    by_state = seen[:, :1, ..., :size].sum((2, 3, 5))[:, :, None, :, None] + 1 / size
    prior = np.broadcast_to(
        by_state / by_state.sum(-1, keepdims=True), (*seen.shape[:3], size, choices, size)
    )
    prior = np.concatenate([prior[:, :1], rng.gamma(prior[:, 1:]) + 1e-12], 1)
    stays = np.eye(size)[:, None]
    is_final = tally.is_final[:, None, None]
    prior = np.where(is_final, stays, prior)
    if table.are_direct(size):
        transitions = (counts := seen[:, :, :, 0, ..., :size] + prior) / counts.sum(
            -1, keepdims=True
        )
    else:
        transitions = gaps.likeliest(
            seen, prior, np.where(is_final, stays, gaps.first_guess(prior.shape)), tally.law
        )
    means = np.broadcast_to(rewards, transitions.shape[:-1])
    if earnings:
        number, total = (x.reshape(means.shape) for x in earnings)
        of_state = (total.sum((2, 4), keepdims=True) + 1e-9 * rewards.mean(-1, keepdims=True)) / (
            number.sum((2, 4), keepdims=True) + 1e-9
        )
        means = np.where(is_given[:, None], means, (total + 0.1 * of_state) / (number + 0.1))
    return _Models(tally.with_replacements(transitions), means), count


def _programme(tally: Tally, model: Model, stratum: Int[np.ndarray, " N"]) -> _Programme:
    spec = spec_of(model)
    size = model.num_states
    objective = model.objective
    budgets = spec.budgets
    if objective.is_total:
        start = spec.start.reshape(-1, size).mean(0)
        weights = objective.step_weights[:_STEPS].copy()
        weights[-1] += objective.step_weights[_STEPS:].sum()
    else:
        start = tally.moves.sum((0, 2, 3)) * ~tally.is_final + 1e-9
        # With a final state the long run sees nothing else, so the first steps count instead.
        weights = ((np.arange(_STEPS) < _STEPS // 2) == tally.is_absorbing.any()) * 2 / _STEPS
    start = np.outer(np.bincount(stratum) / len(stratum), start / start.sum())
    return _Programme(
        start,
        weights,
        budgets.amounts.mean(),
        bool(budgets.is_exact.any()),
        budgets.costs[0, :, 0],
        ~tally.is_final,
    )


def _as_beliefs(models: _Models, programme: _Programme) -> tuple[_Models, _Programme]:
    """Turn to the models of what is known of the arms, none of which has been seen at the start."""
    shares = programme.start.sum(1)
    usual_start = np.broadcast_to(programme.start.sum(0), models.rewards.shape[:-1])
    beliefs, moves = beliefs_of(models.transitions, _AGES, usual_start, _AGES)
    count = beliefs.shape[-2]
    start = np.outer(shares, np.arange(count) == count - _AGES)
    is_live = np.r_[np.resize(programme.is_live, count - _AGES), np.ones(_AGES, bool)]
    return _Models(moves, beliefs @ models.rewards), programme._replace(
        start=start, is_live=is_live
    )


def _rules(
    models: _Models, programme: _Programme
) -> tuple[Int[np.ndarray, "H C"], Float[np.ndarray, "H C"]]:
    """Plan on each half's estimate. Return each place's best pull, and its gain for a unit of cost."""
    # Restarting now and then stands for a discount or a horizon, and keeps final states from taking all.
    restart = 1 / max(np.average(np.arange(len(programme.weights)), weights=programme.weights), 2)
    shares = programme.start.sum(1)
    starts = (programme.start / np.maximum(shares, 1e-300)[:, None])[:, None, None] + 1e-12
    moves = (1 - restart) * models.transitions[:, 0] + restart * starts / starts.sum(
        -1, keepdims=True
    )
    solution = relax(
        spec_of(
            Fleet(moves, models.rewards[:, 0], programme.costs, [programme.budget], shares)
        ).flat
    ).solution
    gains, advantages = (
        np.where((solution.status == OK)[:, None, None], x[:, 0, :, 1:], 0)
        for x in (solution.gains, solution.advantages)
    )
    by_cost = gains / np.maximum(programme.costs[1:], 1e-9)
    best = np.where((advantages > 0).any(-1), advantages.argmax(-1), by_cost.argmax(-1))
    return 1 + best, np.take_along_axis(by_cost, best[..., None], -1)[..., 0]


def _reward(
    models: _Models,
    programme: _Programme,
    choices: Float[np.ndarray, "H C A"],
    spend: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "H D"]:
    """Follow the mean field. `spend` gives the arms that are pulled, and `choices` the chances of
    their actions.
    """
    halves, draws, strata, size, count = models.rewards.shape
    choices = choices.reshape(halves, 1, strata, size, count)
    rest = models.transitions[..., 0, :].copy()
    pull = (choices[..., None] * models.transitions).sum(-2)
    extra = (choices * models.rewards).sum(-1) - models.rewards[..., 0]
    shares = np.broadcast_to(programme.start, extra.shape)
    total = np.zeros((halves, draws))
    for weight in programme.weights:
        pulled = spend(shares.reshape(halves, draws, -1)).reshape(shares.shape)
        if weight:
            total += weight * (shares * models.rewards[..., 0] + pulled * extra).sum((2, 3))
        shares = ((shares - pulled)[..., None, :] @ rest + pulled[..., None, :] @ pull)[..., 0, :]
    return total


def _gains(models: _Models, programme: _Programme) -> list[Float[np.ndarray, "H D"]]:
    """Return what each half's model earns under the other half's rule, less doing nothing and less chance."""
    other = np.arange(len(models.rewards)) ^ 1
    action, score = (x[other] for x in _rules(models, programme))
    order = np.argsort(-score, 1, kind="stable")[:, None]
    costs = programme.costs
    unit_cost = np.take_along_axis(np.maximum(costs[action], 1e-9)[:, None], order, 2)
    is_wanted = np.take_along_axis(((score > 0) | programme.is_exact)[:, None], order, 2)
    back = np.argsort(order, 2)
    is_live = np.resize(programme.is_live, action.shape[1])

    def in_order(shares: np.ndarray) -> np.ndarray:
        asked = np.take_along_axis(shares, order, 2) * unit_cost * is_wanted
        granted = np.clip(programme.budget - (asked.cumsum(2) - asked), 0, asked)
        return np.take_along_axis(granted / unit_cost, back, 2)

    def by_lot(shares: np.ndarray) -> np.ndarray:
        asked = (shares * is_live).sum(2, keepdims=True) * costs[1:].mean()
        return shares * is_live * np.minimum(programme.budget / (asked + 1e-300), 1)

    chosen = np.eye(len(costs))[action]
    evenly = np.broadcast_to((np.arange(len(costs)) > 0) / (len(costs) - 1), chosen.shape)
    own = _reward(models, programme, chosen, in_order)
    return [own - _reward(models, programme, evenly, spend) for spend in (np.zeros_like, by_lot)]


def _interval(gains: Float[np.ndarray, "H D"], units: int) -> Interval:
    estimate = gains[:, 0].mean()
    error = np.sqrt(gains[:, 1:].var(1, ddof=1).mean() / 2)
    width = special.stdtrit(max(min(units // 2, gains[:, 1:].size) - 1, 1), 0.975) * error
    return Interval(float(estimate), float(estimate - width), float(estimate + _UPWARD * width))


def effect_of(
    tally: Tally,
    model: Model,
    stratum: Int[np.ndarray, " N"],
    is_given: Bool[np.ndarray, " S"],
    is_hidden: bool,
) -> Effect | str:
    """Measure the rule's gains, or say why that cannot be done.

    The rule may treat each `stratum` of the arms in its own way. `is_given` marks the states whose rewards
    were not estimated, and `is_hidden` says that the rule sees a state only when it pulls.
    """
    spec = spec_of(model)
    if not tally.table.action.any():
        return "it has no move after a pull"
    if len(tally.table.arm) < 8:
        return "it has hardly any moves"
    size = model.num_states
    choices = model.num_actions
    states = _AGES * (size * (choices - 1) + 1) if is_hidden else size
    entries = 2 * _SPLITS * choices * max(states**2, tally.table.length.max() * size**2)
    stratum = np.unique(stratum, return_inverse=True)[1]
    if (stratum.max() + 1) * entries * (1 + _RESAMPLES) > _ENTRIES:
        stratum = 0 * stratum
    if (resamples := min(_ENTRIES // entries - 1, _RESAMPLES)) < _FEWEST_RESAMPLES:
        return "the model has too many states for that to be measured; --bins makes fewer"
    rewards = spec.rewards.reshape(-1, size, choices).mean(0)
    models, units = _models(
        tally, stratum, rewards, is_given | tally.is_final, resamples, np.random.default_rng(0)
    )
    programme = _programme(tally, model, stratum)
    if is_hidden:
        models, programme = _as_beliefs(models, programme)
    gain, over_chance = (_interval(x, units) for x in _gains(models, programme))
    measure = model.objective.measure
    if tally.is_absorbing.any() and not model.length:
        measure += f" in the first {_STEPS // 2} steps"
    measure += ", leaving out the terminal reward" if spec.terminal is not None else ""
    return Effect(gain, over_chance, len(stratum) >= _FEWEST_ARMS, measure)


def strata_by_benefit(
    predictions: Float[np.ndarray, "N S A S"], rewards: Float[np.ndarray, "S A"]
) -> Int[np.ndarray, " N"]:
    """Sort the arms into up to five equal strata, by how much a pull is predicted to help each."""
    resting = predictions[:, :, 0].mean(0)
    values = np.linalg.solve(np.eye(len(resting)) - 0.9 * resting, rewards[:, 0])
    later = predictions @ values
    benefit = (later[:, :, 1:].max(2) - later[:, :, 0]).mean(1)
    return np.argsort(np.argsort(benefit)) * int(np.clip(len(benefit) // 100, 1, 5)) // len(benefit)

"""The hidden counter that a model's rules put beside each arm's state.

With M values of the counter and S states of the user's, the model has M S states of its own. State s with
counter m is number m S + s. Counter 0 is a newcomer's, so a new arm's state keeps its number.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.additions import Rules, Turnover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError
from jaxrb.model.labels import Labels
from jaxrb.sampling.lanes import array_module

MOST_COUNTED = 50_000  # No more values than these are listed, even to say how many there are.


class Counter(NamedTuple):
    """What the rules need to know of an arm's past. A part that no rule reads stays at 0.

    Attributes:
        resting: The steps of its cooldown that are left.
        follows: Whether it was pulled at the last step.
        waited: The steps for which it has not been pulled.
        pulls: The number of its pulls.
        slack: With a cap and a longest wait, the steps by which its pulls may still come early in all.
            If they came earlier, the cap would be reached too long before the horizon.
    """

    resting: int = 0
    follows: bool = False
    waited: int = 0
    pulls: int = 0
    slack: int = 0


def _simplest(rules: Rules, counter: Counter) -> Counter:
    """Forget what can no longer matter."""
    if counter.pulls == rules.max_pulls:
        return Counter(pulls=counter.pulls)
    most_early = ((rules.max_pulls or 0) - counter.pulls) * ((rules.max_wait or 1) - 1)
    return Counter(
        resting=max(counter.resting, 0),
        follows=counter.follows and bool(rules.switching_cost) and not rules.cooldown,
        waited=min(counter.waited, (rules.max_wait or 1) - 1),
        pulls=counter.pulls,
        slack=max(min(counter.slack, most_early), 0),
    )


def counter_after(rules: Rules, steps_left: int, pulls: int, waited: int, is_new: bool) -> Counter:
    """Return the counter of an arm that has `waited` since its last pull, or else since its start."""
    pulls = min(pulls, rules.max_pulls or 0)
    covered = (rules.max_wait or 0) * ((rules.max_pulls or 0) - pulls + 1) - 1 - waited
    resting = 0 if is_new else (rules.cooldown or 0) - waited
    follows = not is_new and not waited
    return _simplest(rules, Counter(resting, follows, waited, pulls, covered - steps_left))


def _steps_early(rules: Rules, counter: Counter) -> int:
    is_capped = rules.max_wait and rules.max_pulls is not None
    return (rules.max_wait or 0) - 1 - counter.waited if is_capped else 0


def is_too_early(rules: Rules, counter: Counter) -> bool:
    """Say whether a pull now would leave an arm too few to keep `max_wait` until the horizon."""
    return _steps_early(rules, counter) > counter.slack


def _allows(rules: Rules, counter: Counter) -> tuple[bool, bool]:
    """Say whether an arm may rest, and whether it may be pulled."""
    if counter.pulls == rules.max_pulls:
        return True, False
    may_rest = counter.waited + 1 != rules.max_wait
    return may_rest, not counter.resting and not is_too_early(rules, counter)


def _next(rules: Rules, counter: Counter, is_pulled: bool) -> Counter:
    if not _allows(rules, counter)[is_pulled]:
        return counter
    resting, _, waited, pulls, slack = counter
    if not is_pulled:
        return _simplest(rules, Counter(resting - 1, False, waited + 1, pulls, slack))
    pulls += rules.max_pulls is not None
    slack -= _steps_early(rules, counter)
    return _simplest(rules, Counter(rules.cooldown or 0, True, 0, pulls, slack))


def _check_horizon(rules: Rules, horizon: int | None) -> None:
    if rules.max_wait is None or rules.max_pulls is None:
        return
    if horizon is None:
        raise InputError(
            "max_wait asks for pulls for ever, and max_pulls stops them. Together they need a horizon."
        )
    if (needed := horizon // rules.max_wait) > rules.max_pulls:
        raise InputError(
            f"With max_wait={rules.max_wait}, each arm needs {needed:,} pulls in {horizon:,} steps, and "
            f"max_pulls is {rules.max_pulls}."
        )


@functools.lru_cache(maxsize=32)
def reachable(rules: Rules, horizon: int | None) -> tuple[Counter, ...]:
    """List the counters that an arm can have, from a newcomer's. The list stops at `MOST_COUNTED`."""
    _check_horizon(rules, horizon)
    found = [counter_after(rules, horizon or 0, 0, 0, True)]
    known = set(found)
    for counter in found:
        new = {_next(rules, counter, is_pulled) for is_pulled in (False, True)} - known
        found += sorted(new)
        known |= new
        if len(found) >= MOST_COUNTED:
            break
    return tuple(found)


def _in_words(rules: Rules, counter: Counter) -> str:
    parts = {
        f"rests {counter.resting} more": counter.resting,
        "just pulled": counter.follows,
        f"waited {counter.waited}": counter.waited,
        f"pulls so far: {counter.pulls}": counter.pulls,
        f"slack {counter.slack}": rules.max_wait and counter.pulls and counter.slack,
    }
    return ", ".join(words for words, applies in parts.items() if applies)


@dataclasses.dataclass(frozen=True)
class Counters:
    """The values of a model's counter, and what the rules make of each.

    Attributes:
        rules: The rules.
        values: The counters.
        states: The labels of the user's states.
    """

    rules: Rules
    values: tuple[Counter, ...]
    states: Labels

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def number(self) -> dict[Counter, int]:
        return {counter: m for m, counter in enumerate(self.values)}

    def following(self, actions: int) -> Int[np.ndarray, "M A"]:
        """Return the next counter after each action."""
        rules = self.rules
        both = [[self.number[_next(rules, x, pull)] for pull in (False, True)] for x in self.values]
        return np.array(both)[:, np.minimum(np.arange(actions), 1)]

    def added_rewards(self, actions: int) -> Float[np.ndarray, "M A"]:
        """Return what the rules add to each action's reward, which is -inf where they forbid it."""
        is_allowed = np.array([_allows(self.rules, counter) for counter in self.values])
        charges = np.outer(
            [not x.follows for x in self.values], [0, self.rules.switching_cost or 0]
        )
        return np.where(is_allowed, 0.0 - charges, -np.inf)[:, np.minimum(np.arange(actions), 1)]

    @property
    def steps_to_deadline(self) -> Int[np.ndarray, " M"]:
        """With `max_wait`, how many steps an arm may still rest. It is `max_wait` if there is no limit."""
        longest = self.rules.max_wait or 0
        cap = self.rules.max_pulls
        return np.array(
            [longest if x.pulls == cap else longest - 1 - x.waited for x in self.values]
        )

    @property
    def labels(self) -> Labels:
        """The labels of the model's own states."""
        words = (_in_words(self.rules, counter) for counter in self.values)
        return tuple(f"{state} ({x})" if x else state for x in words for state in self.states)

    def repeated(self, array: Shaped[HostOrDevice, "..."], axis: int = -1) -> HostOrDevice:
        """Give an array by the user's states the same entries for every counter."""
        return array_module(array).concatenate(len(self) * [array], axis)

    def of_newcomers(
        self, shares: Shaped[HostOrDevice, "... S"]
    ) -> Shaped[HostOrDevice, "... own"]:
        """Spread some arms, given by the user's states, over the model's own."""
        widths = [*(shares.ndim - 1) * [(0, 0)], (0, (len(self) - 1) * shares.shape[-1])]
        return array_module(shares).pad(shares, widths)

    def summed(self, array: Shaped[HostOrDevice, "..."], axis: int = -1) -> HostOrDevice:
        """Add up an array over the counters, so that it is by the user's states."""
        axis %= array.ndim
        return array.reshape(*array.shape[:axis], len(self), -1, *array.shape[axis + 1 :]).sum(axis)


def staying_and_replaced(
    transitions: Float[HostOrDevice, "*B S A S"], turnover: Turnover | None
) -> tuple[HostOrDevice, HostOrDevice]:
    """Split some moves into those of the arms that stay, and those of any that are replaced."""
    if turnover is None:
        return transitions, None
    leaving, entering = (np.array(rows if len(rows) > 1 else rows[0]) for rows in turnover)
    # An estimated row may have less of a move than the turnover alone would give it.
    replaced = array_module(transitions).minimum(
        transitions, leaving[..., None, None] * entering[..., None, None, :]
    )
    return transitions - replaced, replaced

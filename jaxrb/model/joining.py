"""Lay several bandits side by side, as the types of a fleet."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.model import limits, validation
from jaxrb.model.additions import Turnover, common_turnover
from jaxrb.model.arguments import Numbers
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import flattened, on_host
from jaxrb.model.errors import InputError, warn


def padded(
    transitions: Float[np.ndarray, "T S A S"], rewards: Float[np.ndarray, "T S A"]
) -> tuple[Float[np.ndarray, "T S A S"], Float[np.ndarray, "T S A"]]:
    """Fill in the states that a type lacks. They allow only action 0, which leads to a real state."""
    own = transitions.any((-2, -1))
    types, states = np.nonzero(~own)
    transitions = transitions.copy()
    rewards = rewards.copy()
    transitions[types, states, :, own.argmax(-1)[types]] = 1
    rewards[types, states] = np.where(np.arange(rewards.shape[-1]) > 0, -np.inf, 0)
    return transitions, rewards


def _listed(bandits: Any) -> list[Bandit]:
    if isinstance(bandits, Bandit):
        flat = flattened(on_host(bandits, "from_bandits"))
        bandits = [flat[i] for i in range(len(flat.rewards))]
    listed = [on_host(bandit, "from_bandits") for bandit in bandits]
    if any(bandit.phase_names for bandit in listed):
        raise InputError(
            "from_bandits takes no phases. Make a fleet for each phase, and give those to Phased."
        )
    if not listed or any(bandit.batch_shape for bandit in listed):
        raise InputError("from_bandits takes one batch, or a list of single instances.")
    if len({bandit.rates is None for bandit in listed}) > 1:
        raise InputError("Some of the bandits have rates, and others transitions.")
    return listed


def _agreed(bandits: list[Bandit], field: str) -> Any:
    if len({str(np.asarray(getattr(bandit, field)).tolist()) for bandit in bandits}) > 1:
        raise InputError(f"The bandits differ in {field}: give the fleet's.")
    return getattr(bandits[0], field)


def _arrays(bandits: list[Bandit]) -> dict[str, Any]:
    """Stack the bandits' arrays over all their states, which are matched by label if all have labels."""
    is_labelled = all(x.states for x in bandits)
    has_rates = bandits[0].rates is not None
    owned: list[Sequence[Hashable]] = [
        (x.states if is_labelled else None) or range(x.num_states) for x in bandits
    ]
    number = {label: i for i, label in enumerate(dict.fromkeys(x for own in owned for x in own))}
    limits.check_size(len(bandits), len(number))
    if has_rates and any(len(own) < len(number) for own in owned):
        raise InputError("In continuous time, all the bandits must have the same states.")
    moves = np.zeros((len(bandits), len(number), 2, len(number)))
    rewards = np.zeros(moves.shape[:-1])
    initial, terminal = np.zeros((2, *moves.shape[:2]))
    for t, (bandit, own) in enumerate(zip(bandits, owned, strict=True)):
        rows = [number[label] for label in own]
        moves[t][np.ix_(rows, [0, 1], rows)] = bandit.rates if has_rates else bandit.transitions
        rewards[t, rows] = bandit.rewards
        terminal[t, rows] = 0 if bandit.terminal is None else bandit.terminal
        initial[t, rows] = 1 / len(rows) if bandit.initial is None else bandit.initial
    padding = []
    if not has_rates:
        padding = np.argwhere(~moves.any((-2, -1))).tolist()
        moves, rewards = padded(moves, rewards)
    return {
        "rates" if has_rates else "transitions": moves,
        "rewards": rewards,
        "padding": padding,
        "states": list(number) if is_labelled else None,
        "terminal": terminal if any(x.terminal is not None for x in bandits) else None,
        "initial": initial if any(x.initial is not None for x in bandits) else None,
    }


def joined(bandits: Any, alpha: Numbers | None, given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of the fleet that `Fleet.from_bandits` makes. Those that were `given` prevail."""
    if isinstance(bandits, dict):
        given = {"types": list(bandits)} | given
        bandits = list(bandits.values())
    listed = _listed(bandits)
    if "budget" not in given and any(bandit.budget == "exact" for bandit in listed):
        warn(
            "The bandits have an exact budget, but a fleet's budget is at-most by default, so the fleet "
            "may leave pulls unused. Give budget='exact' or budget='at-most' to say which you want."
        )
    names = [x.name for x in listed]
    actions = {x.actions for x in listed}
    objective = {x: _agreed(listed, x) for x in ("horizon", "discount") if x not in given}
    alpha = _agreed(listed, "alpha") if alpha is None else alpha
    shared = {
        "budgets": validation.numbers("alpha", alpha)[..., None],
        "types": names if all(names) and len(set(names)) == len(names) else None,
        "actions": actions.pop() if len(actions) == 1 else None,
        "rules": listed[0].rules,
        "turnover": common_turnover(x.turnover for x in listed),
    }
    if len({x.rules for x in listed}) > 1:
        raise InputError("The bandits differ in their rules. Give the fleet its rules instead.")
    if len({x.states for x in listed}) > 1 and shared["turnover"]:
        shared["turnover"] = Turnover()
    return _arrays(listed) | objective | shared | given

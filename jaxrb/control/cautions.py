"""Warn of a decision for real arms that harms some of them, or that has a weak basis."""

import numpy as np

from jaxrb.control.situation import Step
from jaxrb.model.errors import warn
from jaxrb.model.evidence import row_in_words, row_labels
from jaxrb.policies.protocol import name_of
from jaxrb.solvers.cautions import coin_toss_states
from jaxrb.solvers.lp import Relaxation

_TOLERATED_MISS = 0.01


def _row_in_words(step: Step, place: int, action: int) -> str:
    spec = step.spec
    return row_in_words(row_labels(spec, (*divmod(place, spec.num_states), action)))


def warn_of_harm(step: Step) -> None:
    """Warn if an arm gets an action that is worth less to it than resting."""
    gains = step.gains[step.places, step.actions]
    # The gains are NaN if there is no LP, and a learner's are only good to float32.
    noise = (
        0 if step.estimate is None else 1e-3 * abs(gains).max(initial=0, where=np.isfinite(gains))
    )
    if not gains[worst := int(gains.argmin())] < -noise:
        return
    if step.budget.exact:
        cause = "The budget is exact, so all of it is spent. Give --budget at-most to let pulls go unused."
    elif step.ruled is not None and step.ruled.crowd is not None:
        cause = "The rule max_wait demands that."
    elif step.situation.spec.budgets.has_floor.any():
        cause = "A floor or an exact budget demands that."
    elif step.estimate is not None:
        cause = "That is by the estimate so far, and the pull is made in order to learn."
    else:
        cause = f"That is how {name_of(step.policy)} is defined; lp-index never does this."
    row = _row_in_words(step, int(step.places[worst]), int(step.actions[worst]))
    warn(
        f"This list harms some arms: {row} is worth {-gains[worst]:.3g} less than leaving the arm "
        f"alone. {cause}"
    )


def warn_of_a_miss(step: Step, miss: float) -> None:
    """Warn if the plan behind the list misses some step's budget by so much for each arm."""
    if miss > max(_TOLERATED_MISS, 1 / len(step.ids)):
        warn(
            f"The list keeps today's budget, but the plan of {name_of(step.policy)} misses a budget of "
            f"the coming steps by {miss:.1%} of the arms, so a better list may exist. Either these arms "
            "cannot meet that budget, or the search for its price did not end. lp-update solves the "
            "plan exactly."
        )


def warn_of_coin_tosses(step: Step) -> None:
    """Warn if one of the paper's policies meets an arm in a state that the LP never visits."""
    lp = step.situation.lp
    if step.following is None or not isinstance(lp, Relaxation):
        return
    is_tossed = coin_toss_states(lp.stationary, lp.policy, lp.index)[0]
    if len(states := step.places[is_tossed[step.places]]):
        label = row_labels(step.situation.spec, (int(states[0]), 0))["state"]
        warn(
            f"{name_of(step.policy)} tosses a coin for arms in the state {label!r}, which the LP "
            "never visits. lp-index does not; jaxrb report measures which is better."
        )

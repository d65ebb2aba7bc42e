"""`with_rules`: limits on how often each arm is pulled, which a hidden counter keeps."""

import numpy as np

from jaxrb.model.additions import Rules
from jaxrb.model.arguments import Integer
from jaxrb.model.base import AnyModel, Model, with_additions
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.validation import as_floats

_LONGEST = 10**9


def with_rules(
    model: AnyModel,
    *,
    cooldown: Integer | None = None,
    max_pulls: Integer | None = None,
    max_wait: Integer | None = None,
    switching_cost: float | None = None,
) -> AnyModel:
    """Put rules on each arm's pulls. A pull is any action but 0.

    The bound and every policy then account for the rules, and no policy can break one. You still give
    the model's own states. jaxrb adds a counter of past pulls to each, so the LP's arrays have more states,
    with labels such as "lapsed (rests 2 more)". Every arm begins as if it had never been pulled.

    Args:
        model: A model in discrete time. Any rules that it has are kept, unless they are given anew.
        cooldown: After a pull, an arm rests for so many steps.
        max_pulls: No arm is pulled more often in all. This needs a horizon, a discount or turnover, since
            otherwise every arm uses up its pulls in the long run.
        max_wait: Every arm is pulled in any so many steps in a row. Together with `max_pulls`, this needs
            a horizon.
        switching_cost: This is taken from the reward of a pull that does not follow one.

    Returns:
        A model with the same arrays, whose attribute `rules` has these four.

    Raises:
        InputError: If the rules contradict each other, or would give a fleet or phases more than 1,000
            states. A `Bandit` with more becomes sparse.

    Examples:
        >>> calls = jaxrb.with_rules(jaxrb.example("adherence"), cooldown=1)
        >>> controller = jaxrb.Controller(calls, "lp-index")
        >>> [controller.act(["Ada", "Bo"], ["adherent", "lapsed"], pulls=1) for week in range(3)]
        [['Bo'], ['Ada'], ['Bo']]
    """
    if not isinstance(model, Model):
        raise InputError(f"with_rules needs a model, not {type(model).__name__}.")
    given = Rules(cooldown, max_pulls, max_wait, switching_cost).given  # type: ignore[arg-type]
    rules = (model.rules or Rules()).given | given
    for name, least in (("cooldown", 0), ("max_pulls", 0), ("max_wait", 1)):
        if name in rules:
            rules[name] = whole_number(name, rules[name], least, _LONGEST)
    cost = as_floats("switching_cost", rules.get("switching_cost", 0))
    if cost.ndim or not 0 <= cost < np.inf:
        raise InputError(f"switching_cost must be a number from 0 up, not {switching_cost!r:.40}.")
    rules |= {"cooldown": rules.get("cooldown") or None, "switching_cost": float(cost) or None}
    if (rules["cooldown"] or 0) >= rules.get("max_wait", np.inf):
        raise InputError(
            f"An arm that rests for {rules['cooldown']:,} steps after a pull cannot be pulled in every "
            f"{rules['max_wait']:,}. max_wait must be above the cooldown."
        )
    return with_additions(model, rules=Rules(**rules) if Rules(**rules).given else None)

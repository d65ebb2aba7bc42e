"""Look up policies by name."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from jaxrb.gradients.training import TRAIN_FIRST
from jaxrb.learners.optimistic import Optimistic
from jaxrb.learners.plug_in import PlugIn
from jaxrb.learners.qwi import QWI
from jaxrb.learners.thompson import Thompson
from jaxrb.learners.wiql import WIQL
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.features import features
from jaxrb.model.grid import Grid, crossed, in_words
from jaxrb.policies.align_and_steer import ALIGN_AND_STEER, ALIGN_AND_STEER_LINEAR
from jaxrb.policies.block_id import BLOCK_ID
from jaxrb.policies.ftva import FTVA
from jaxrb.policies.id import ID
from jaxrb.policies.indices import LP_INDEX, WHITTLE
from jaxrb.policies.look_ahead import LookAhead
from jaxrb.policies.lp_update import LP_UPDATE, LPUpdate
from jaxrb.policies.priority import Priority
from jaxrb.policies.protocol import Policy, PolicyUndefined, name_of, observes
from jaxrb.policies.random import RANDOM
from jaxrb.policies.set_expansion import SET_EXPANSION, SET_EXPANSION_LP
from jaxrb.policies.set_optimization import SET_OPTIMIZATION
from jaxrb.policies.tuned import Setting, varied_numbers
from jaxrb.policies.two_set import TWO_SET

POLICIES: dict[str, Policy] = {
    name_of(policy): policy
    for policy in (
        ID,
        SET_EXPANSION,
        SET_EXPANSION_LP,
        SET_OPTIMIZATION,
        BLOCK_ID,
        TWO_SET,
        ALIGN_AND_STEER,
        ALIGN_AND_STEER_LINEAR,
        FTVA,
        LP_INDEX,
        WHITTLE,
        RANDOM,
        LP_UPDATE,
        LookAhead(),
        TRAIN_FIRST,
        Thompson(),
        PlugIn(),
        Optimistic(),
        WIQL(),
        QWI(),
    )
}
DEFAULT_POLICIES = ("id", "set-expansion", "set-expansion-lp", "ftva", "lp-index", "whittle")
# A step of look-ahead takes time in proportion to the entries of the transition matrices.
_MOST_MOVES_IN_A_REPORT = 3000
_PRIORITY = "priority:"
# A number after one of these names is the policy's horizon, as in "look-ahead-12".
_WITH_A_HORIZON = {"lp-update": LPUpdate, "look-ahead": LookAhead}

OnePolicy = str | Policy | Grid
Policies = OnePolicy | Sequence[OnePolicy] | Mapping[str, OnePolicy]


def _serving(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    def applies(name: str) -> bool:
        try:
            POLICIES[name].for_model(model)
        except PolicyUndefined:
            return False
        return True

    return tuple(filter(applies, names))


def default_policies(model: Model) -> tuple[str, ...]:
    """Return the paper's policies on its kind of model, and elsewhere the usual ones that apply."""
    spec = spec_of(model)
    if not features(spec):
        return DEFAULT_POLICIES
    # Stored sweeps resume with these, so a kind of model keeps the policies that it has always had.
    if spec.objective.horizon:
        return _serving(model, ("lp-index", "id", "random"))
    return _serving(model, ("lp-index", "whittle", "id", "random"))


def report_policies(model: Model) -> tuple[str, ...]:
    """Return the policies that a report considers. It leaves out look-ahead where that would be slow."""
    spec = spec_of(model)
    others = ["whittle"]
    if spec.kernel.size // math.prod(spec.phase_axis) <= _MOST_MOVES_IN_A_REPORT:
        others.append("look-ahead")
    return tuple(dict.fromkeys([*default_policies(model), *_serving(model, others)]))


def default_learners(model: Model) -> tuple[str, ...]:
    """Return the learners that serve a model, and the random policy beside them."""
    return _serving(
        model, [*(name for name, policy in POLICIES.items() if observes(policy)), "random"]
    )


def resolve(policy: OnePolicy) -> Policy:
    """Return a policy object, given itself, its name, or an order such as "priority:2>0>1"."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, Grid):
        raise InputError("One policy is needed here, not a grid. Give it to compare or run_sweep.")
    if isinstance(policy, type) and issubclass(policy, Policy):
        raise InputError(f"Pass an instance, {policy.__name__}(), rather than the class.")
    if isinstance(policy, str) and policy.startswith(_PRIORITY):
        return Priority([state.strip() for state in policy.removeprefix(_PRIORITY).split(">")])
    parts = re.fullmatch(r"(.+)-(\d{1,4})", policy) if isinstance(policy, str) else None
    if parts and parts[1] in _WITH_A_HORIZON:
        return _WITH_A_HORIZON[parts[1]](int(parts[2]))
    return POLICIES[known_name(policy, POLICIES, "policy")]


def _name_without_settings(policy: Policy) -> str:
    for name, kind in _WITH_A_HORIZON.items():
        if type(policy) is kind:
            return name
    if isinstance(getattr(type(policy), "name", None), property):
        return type(policy).__name__
    return name_of(policy)


def _members(grid: Grid, name: str | None) -> Iterator[tuple[str, Policy, Setting]]:
    """Yield each policy of a grid, with a name such as "feedback(gain=2)" and its setting."""
    cells = list(crossed(grid.factors))
    made = [grid._at(labels) for labels in cells]
    if strays := [member for member in made if not isinstance(member, str | Policy)]:
        raise InputError(
            f"A grid among the policies gave a {type(strays[0]).__name__}, not a policy."
        )
    members = list(map(resolve, made))
    varied = varied_numbers(members, grid.factors)
    for labels, member in zip(cells, members, strict=True):
        shared = _name_without_settings(member) if name is None else name
        yield f"{shared}({in_words(labels)})", member, Setting(shared, labels, varied)


def with_settings(policies: Policies) -> tuple[dict[str, Policy], dict[str, Setting]]:
    """Key each policy by its own name or, if they are given in a mapping, by its key there.

    Returns:
        The policies, and the settings of those that come from grids.
    """
    given: list[tuple[str | None, OnePolicy]]
    if isinstance(policies, Mapping):
        given = [(str(name), policy) for name, policy in policies.items()]
    else:
        listed = [policies] if isinstance(policies, OnePolicy) else policies
        given = [(None, policy) for policy in listed]
    named: list[tuple[str, Policy, Setting | None]] = []
    for name, one in given:
        if isinstance(one, Grid):
            named += _members(one, name)
        else:
            policy = resolve(one)
            named.append((name_of(policy) if name is None else name, policy, None))
    if not named:
        raise InputError("No policy was given.")
    ((commonest, count),) = Counter(name for name, _, _ in named).most_common(1)
    if count > 1:
        raise InputError(f"Two policies are named {commonest!r}. Give them names in a dict.")
    chosen = {name: policy for name, policy, _ in named}
    return chosen, {name: setting for name, _, setting in named if setting is not None}


def by_name(policies: Policies) -> dict[str, Policy]:
    """Return the policies of `with_settings` alone."""
    return with_settings(policies)[0]


def is_built_in(name: str, policy: Policy) -> bool:
    return POLICIES.get(name) is policy

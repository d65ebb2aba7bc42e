"""Policies by name."""

import importlib

from jaxrb.model.errors import InputError, known_name
from jaxrb.policies.protocol import Policy, name_of

# Loaded on first use: training pulls in optax, and needs the simulator that this room precedes.
POLICIES = {
    "id": "policies.id:ID",
    "set-expansion": "policies.set_expansion:SET_EXPANSION",
    "set-expansion-lp": "policies.set_expansion:SET_EXPANSION_LP",
    "set-optimization": "policies.set_optimization:SET_OPTIMIZATION",
    "block-id": "policies.block_id:BLOCK_ID",
    "ftva": "policies.ftva:FTVA",
    "lp-index": "policies.priority:LP_INDEX",
    "whittle": "policies.priority:WHITTLE",
    "random": "policies.random:RANDOM",
    "lp-update": "policies.lp_update:LP_UPDATE",
    "learned": "learning.training:TRAIN_FIRST",
}
DEFAULT_POLICIES = ("id", "set-expansion", "set-expansion-lp", "ftva", "lp-index", "whittle")
_PRIORITY = "priority:"


def resolve(policy: str | Policy) -> Policy:
    """A policy object, from itself, from its name, or from an order such as "priority:2>0>1"."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, type) and issubclass(policy, Policy):
        raise InputError(f"Pass an instance, {policy.__name__}(), rather than the class.")
    if isinstance(policy, str) and policy.startswith(_PRIORITY):
        from jaxrb.policies.priority import Priority

        return Priority([state.strip() for state in policy.removeprefix(_PRIORITY).split(">")])
    module, _, attribute = POLICIES[known_name(policy, POLICIES, "policy")].partition(":")
    return getattr(importlib.import_module(f"jaxrb.{module}"), attribute)


def is_built_in(policy: Policy) -> bool:
    return name_of(policy) in POLICIES and resolve(name_of(policy)) is policy

"""Restless bandits in JAX.

The names in `__all__` are the public interface. Each is imported on first use, so that the command
line answers at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = ("diff", "plot", "sampling")
_NAMES = {
    "model.bandit": ("Bandit",),
    "model.errors": ("InputError", "JaxrbWarning"),
    "model.examples": ("example",),
    "model.files": ("load", "save"),
    "model.generators": ("non_sa_bandit", "random_bandits"),
    "relaxation.lp": ("Relaxation", "solve_lp"),
    "policies.focus_set": ("FocusSet",),
    "policies.priority": ("Priority",),
    "policies.protocol": (
        "Budget",
        "Decision",
        "Policy",
        "PolicyError",
        "PolicyUndefined",
        "State",
    ),
    "simulation.api": ("compare", "simulate"),
    "simulation.checker": ("check_policy",),
    "analysis.diagnosis": ("Analysis", "analyze"),
    "analysis.exact": ("ExactOptimum", "solve_exact"),
    "analysis.trajectory": ("priority_trajectory",),
    "control.controller": ("Controller",),
    "learning.training": ("train",),
    "policies.learned": ("Learned",),
    "policies.lp_update": ("LPUpdate",),
    "sweep.results": ("Sweep", "load_sweep"),
    "sweep.running": ("run_sweep",),
    "sweep.sources": ("RandomFamily",),
    "simulation.result": ("Comparison", "Result"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxrb.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxrb.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxrb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

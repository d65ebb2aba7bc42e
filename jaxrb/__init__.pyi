from . import diff, plot, sampling
from .analysis.diagnosis import Analysis, analyze
from .analysis.exact import ExactOptimum, solve_exact
from .analysis.phases import PhasedAnalysis
from .analysis.plans import FleetAnalysis, TimedAnalysis
from .analysis.slopes import Sensitivity, sensitivity
from .analysis.trajectory import priority_trajectory
from .control.controller import Controller
from .files.models.instances import load, save
from .fitting.assessment import Assessment
from .fitting.estimate import fit
from .fitting.posterior import Fit
from .gradients.training import train
from .interface.checker import check_policy
from .interface.environment import Environment
from .interface.exploring import explore
from .interface.learning import regret
from .interface.pure import Rollout, prepare, rollout
from .interface.simulating import compare, simulate
from .interface.solving import solve_lp
from .learners.optimistic import Optimistic
from .learners.plug_in import PlugIn
from .learners.qwi import QWI
from .learners.thompson import Thompson
from .learners.wiql import WIQL
from .model.bandit import Bandit
from .model.catalogue.examples import example
from .model.catalogue.generators import non_sa_bandit, random_bandits, random_fleets
from .model.errors import InputError, JaxrbWarning
from .model.fleet import Fleet
from .model.grid import Grid, grid
from .model.phased import Phased
from .model.transformations.beliefs import seen_on_pull
from .model.transformations.fairness import with_fairness
from .model.transformations.floors import with_floors
from .model.transformations.rules import with_rules
from .model.transformations.turnover import with_turnover
from .policies.allocation.ranking import allocate, rank_actions
from .policies.focus_set import FocusSet
from .policies.learned import Learned
from .policies.look_ahead import LookAhead
from .policies.lp_update import LPUpdate
from .policies.priority import Priority
from .policies.protocol import (
    Budget,
    Context,
    Decision,
    Observation,
    Policy,
    PolicyError,
    PolicyUndefined,
    State,
    Traits,
)
from .policies.scored import Scored
from .policies.single_arm import SingleArm
from .reporting.reasons import explain
from .results.comparison import Comparison, Difference
from .results.regret import Regret, RegretCurve
from .results.result import ByType, Result, Trajectory
from .solvers.answers.certificate import Certificate
from .solvers.answers.views import FleetRelaxation, PhasedRelaxation, Relaxation, TimedRelaxation
from .sweep.merging import merge_sweeps
from .sweep.results import Sweep, load_sweep
from .sweep.running import run_sweep
from .sweep.sources import RandomFamily

__version__: str
__all__ = [
    "QWI",
    "WIQL",
    "Analysis",
    "Assessment",
    "Bandit",
    "Budget",
    "ByType",
    "Certificate",
    "Comparison",
    "Context",
    "Controller",
    "Decision",
    "Difference",
    "Environment",
    "ExactOptimum",
    "Fit",
    "Fleet",
    "FleetAnalysis",
    "FleetRelaxation",
    "FocusSet",
    "Grid",
    "InputError",
    "JaxrbWarning",
    "LPUpdate",
    "Learned",
    "LookAhead",
    "Observation",
    "Optimistic",
    "Phased",
    "PhasedAnalysis",
    "PhasedRelaxation",
    "PlugIn",
    "Policy",
    "PolicyError",
    "PolicyUndefined",
    "Priority",
    "RandomFamily",
    "Regret",
    "RegretCurve",
    "Relaxation",
    "Result",
    "Rollout",
    "Scored",
    "Sensitivity",
    "SingleArm",
    "State",
    "Sweep",
    "Thompson",
    "TimedAnalysis",
    "TimedRelaxation",
    "Traits",
    "Trajectory",
    "allocate",
    "analyze",
    "check_policy",
    "compare",
    "diff",
    "example",
    "explain",
    "explore",
    "fit",
    "grid",
    "load",
    "load_sweep",
    "merge_sweeps",
    "non_sa_bandit",
    "plot",
    "prepare",
    "priority_trajectory",
    "random_bandits",
    "random_fleets",
    "rank_actions",
    "regret",
    "rollout",
    "run_sweep",
    "sampling",
    "save",
    "seen_on_pull",
    "sensitivity",
    "simulate",
    "solve_exact",
    "solve_lp",
    "train",
    "with_fairness",
    "with_floors",
    "with_rules",
    "with_turnover",
]

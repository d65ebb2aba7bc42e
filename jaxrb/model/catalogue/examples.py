"""Named instances, built from their definitions."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.catalogue import applications, benchmarks
from jaxrb.model.catalogue.generators import non_sa_bandit
from jaxrb.model.errors import known_name
from jaxrb.model.fleet import Fleet
from jaxrb.model.phased import Phased


def _three_state() -> Bandit:
    """Index policies cycle for ever (Gast, Gaujal and Yan)."""
    rest = [
        [0.02232142, 0.10229283, 0.87538575],
        [0.03426605, 0.17175704, 0.79397691],
        [0.52324756, 0.45523298, 0.02151947],
    ]
    pull = [
        [0.14874601, 0.30435809, 0.54689589],
        [0.56845754, 0.41117331, 0.02036915],
        [0.25265570, 0.27310439, 0.47423990],
    ]
    return Bandit.from_matrices(rest, pull, [0, 0, 0], [0.37401552, 0.11740814, 0.07866135], 0.4)


def _eight_state() -> Bandit:
    """The LP index policy is trapped at nearly zero reward (Hong et al.)."""
    transitions = np.zeros((8, 2, 8))
    rewards = np.zeros((8, 2))
    for state, back in enumerate([1.0, 1.0, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43]):
        preferred = int(state < 4)
        transitions[state, preferred, [state, (state + 1) % 8]] = 0.9, 0.1
        transitions[state, 1 - preferred, state] += 1 - back
        transitions[state, 1 - preferred, max(state - 1, 0)] += back
    rewards[7, 0] = 0.1
    rewards[0, 1] = 1 / 300
    return Bandit(transitions, rewards, 0.5)


def _non_sa_8() -> Bandit:
    """FTVA's arms never synchronize (Hong et al.)."""
    return non_sa_bandit([1, 1, 1, 1, 1, 1, 0, 1], 4, {6: [7, 4], 7: [6]})


def _non_sa_12() -> Bandit:
    """The same, with a longer way back (Hong et al.)."""
    return non_sa_bandit([1, 0, 1, 0, 1, 1, 1, 1, 1, 0, 0, 0], 5, {9: [10, 5], 11: [9]})


def _two_state() -> Bandit:
    """Each change of state earns 1; shows a focus set growing (after Hong et al.)."""
    # The paper's text gives the rewards and the optimal policy; the chance of 1/2 is our choice.
    resting = [[0.5, 0.5], [0.0, 1.0]]
    pulled = [[1.0, 0.0], [0.5, 0.5]]
    return Bandit.from_matrices(resting, pulled, [0.5, 0], [0, 0.5], 0.5)


def _periodic() -> Bandit:
    """No policy need reach the LP's value: the arm is periodic (Hong et al.)."""
    swap = [[0, 1], [1, 0]]
    return Bandit.from_matrices(swap, swap, [1, 0], [0, 1], 0.5)


def _two_classes() -> Bandit:
    """The optimal single-armed policy has two recurrent classes (Hong et al.)."""
    return Bandit.from_matrices([[1, 0], [1, 0]], [[0, 1], [0, 1]], [1, 0], [0, 1], 0.5)


def _stored(name: str) -> Bandit:
    # The instance is stored, because NumPy does not promise the same draws in every version.
    fields = json.loads((Path(__file__).with_name("data") / f"{name}.json").read_bytes())
    return Bandit(fields["transitions"], fields["rewards"], fields["alpha"])


def _unstable_1() -> Bandit:
    """Both index policies stay under 0.9 (random instance 370 of seed 0)."""
    return _stored("unstable-1")


def _unstable_2() -> Bandit:
    """Both index policies stay under 0.9 (random instance 620 of seed 0)."""
    return _stored("unstable-2")


EXAMPLES: dict[str, Callable[..., Bandit | Fleet | Phased]] = {
    "three-state": _three_state,
    "eight-state": _eight_state,
    "non-sa-8": _non_sa_8,
    "non-sa-12": _non_sa_12,
    "unstable-1": _unstable_1,
    "unstable-2": _unstable_2,
    "two-state": _two_state,
    "periodic": _periodic,
    "two-classes": _two_classes,
    "maintenance": applications.maintenance,
    "age-of-information": applications.age_of_information,
    "adherence": applications.adherence,
    "outreach": applications.outreach,
    "plant": applications.plant,
    "charging": applications.charging,
    "bernoulli": applications.bernoulli,
    "repair-shop": applications.repair_shop,
    "queues": applications.queues,
    "circulant": benchmarks.circulant,
    "restart": benchmarks.restart,
    "mentoring": benchmarks.mentoring,
    "deadline": benchmarks.deadline,
    "cohort": benchmarks.cohort,
}


def example(name: str, **parameters: float) -> Bandit | Fleet | Phased:
    """Build a named instance. The command `jaxrb examples` lists them all.

    Args:
        name: One of the paper's instances, such as "three-state", or an application, such as
            "maintenance", "adherence" or the fleet "outreach".
        **parameters: For an application, the numbers to change. The defaults are illustrations, not
            data.

    Returns:
        The model.

    Raises:
        InputError: If the name or a parameter is unknown.

    Examples:
        >>> jaxrb.example("maintenance", states=4, alpha=0.2).states
        ('new', 'wear 1', 'wear 2', 'broken')
    """
    build = EXAMPLES[known_name(name, EXAMPLES, "example")]
    for parameter in parameters:
        known_name(parameter, inspect.signature(build).parameters, f"parameter of {name}")
    return build(**parameters).replace(name=name)

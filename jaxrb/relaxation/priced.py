"""The one-arm MDP that is charged a price for each pull, with no assumption on its classes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.relaxation.chains import class_laws, generator, limiting_matrix, under_policy

# Differences below this, with rewards scaled to a range of 1, are ties.
TIE = 1e-10


class SolverError(ArithmeticError):
    """An instance is too ill-conditioned to solve in float64."""


class Priced(NamedTuple):
    pull: Bool[np.ndarray, " S"]
    gain: Float[np.ndarray, " S"]
    advantage: Float[np.ndarray, " S"]  # Q(s, 1) - Q(s, 0) as the discount vanishes


def solve_priced(
    transitions: Float[np.ndarray, "S 2 S"],
    rewards: Float[np.ndarray, "S 2"],
    price: float,
    pull: Bool[np.ndarray, " S"],
) -> Priced:
    """Bias-optimal policy iteration from `pull` (Puterman, Markov Decision Processes, chapter 10).

    Actions are compared on the first three terms of the discounted value's Laurent series in turn.
    """
    charged = rewards - [0, price]
    effect = transitions[:, 1] - transitions[:, 0]
    seen = set()
    while True:
        seen.add(pull.tobytes())
        chain = under_policy(transitions, pull)
        limit = limiting_matrix(chain)
        reward = np.where(pull, charged[:, 1], charged[:, 0])
        gain = limit @ reward
        system = generator(chain) + limit
        bias = np.linalg.solve(system, reward - gain)
        third = np.linalg.solve(system, -bias)

        terms = np.stack(
            [effect @ gain, charged[:, 1] - charged[:, 0] + effect @ bias, effect @ third]
        )
        size = 1 + abs(price)
        noise = [
            1e-13 * size * np.abs(effect).sum(1),
            TIE * size + 1e-13 * np.abs(effect) @ np.abs(bias),
            1e-7 * (size + np.abs(effect) @ np.abs(third)),
        ]
        terms[np.abs(terms) <= noise] = 0
        improved = pull
        for depth in (1, 2, 3):
            # Later terms are looked at only once the earlier ones offer nothing anywhere.
            decides = ~terms[: depth - 1].any(0) & (terms[depth - 1] != 0)
            improved = np.where(decides, terms[depth - 1] > 0, pull)
            if (improved != pull).any():
                break
        if improved.tobytes() in seen:
            return Priced(
                pull, gain, np.where(terms[0] == 0, terms[1], np.copysign(np.inf, terms[0]))
            )
        pull = improved


def class_occupancies(
    transitions: Float[np.ndarray, "S 2 S"], pull: np.ndarray
) -> Float[np.ndarray, "C S 2"]:
    """The stationary state-action law of each recurrent class of a policy."""
    _, laws = class_laws(under_policy(transitions, pull))
    pull = np.asarray(pull, float)
    return laws[..., None] * np.stack([1 - pull, pull], -1)

"""Watch a sparse arm only while it is in some of its states, with its policy fixed in all the others.

What is left is a semi-Markov arm. Divided by their mean durations, its moves and payments are those of an
ordinary arm, which prefers the same actions as the whole one at every price.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.sparse import SparseMoves
from jaxrb.solvers.arms.sparse_arm import Pulls, SparseArm
from jaxrb.solvers.arms.sparse_systems import Factors

_MOST_ENTRANCES = 48


class Paid(NamedTuple):
    """An arm with its rewards and its costs."""

    arm: SparseArm
    rewards: Float[np.ndarray, "S 2"]
    costs: Float[np.ndarray, "S 2"]


def censored(whole: Paid, pull: Pulls, kept: Int[np.ndarray, " k"]) -> Paid | None:
    """Return the arm on the `kept` states, of which the last must be visited often.

    It takes one linear solve for each kept state that can be entered from outside. If those are many,
    there is no result.
    """
    arm = whole.arm
    size = len(kept)
    outside = np.setdiff1d(np.arange(len(pull)), kept)
    followed = 2 * outside + pull[outside]
    entering = arm.exits.rows[followed][:, kept]
    entrances = np.unique(entering.indices)
    if len(entrances) > _MOST_ENTRANCES:
        return None
    # The columns are the time, the reward and the cost, and then the chance of each entrance.
    payments = np.c_[np.ones(2 * len(pull)), whole.rewards.ravel(), whole.costs.ravel()]
    system = arm.generator[followed][:, outside] + arm.leak * scipy.sparse.eye_array(len(outside))
    until_back = Factors(system).solve(np.c_[payments[followed], entering[:, entrances].toarray()])

    cells = (2 * kept[:, None] + np.arange(2)).ravel()
    leaving = arm.exits.rows[cells]
    of_excursions = leaving[:, outside] @ until_back
    duration, rewards, costs = (payments[cells] + of_excursions[:, :3]).T
    direct = leaving[:, kept].tocoo()
    back = scipy.sparse.coo_array(np.maximum(of_excursions[:, 3:], 0))
    cell = np.r_[direct.row, back.row]
    target = np.r_[direct.col, entrances[back.col]]
    rates = np.r_[direct.data, back.data] / duration[cell] * (cell // 2 != target)
    part = SparseArm(
        SparseMoves.listing(cell, target, rates, size), arm.allowed[kept], arm.leak, size - 1
    )
    return Paid(part, (rewards / duration).reshape(-1, 2), (costs / duration).reshape(-1, 2))

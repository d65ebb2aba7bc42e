"""Correct a fleet's LP values by regression on simulated arms, as in least-squares policy iteration.

With few arms, the budgets cannot be divided as the LP divides them, and no Gaussian approximation sees that.
But a run shows what an arm in each place really goes on to lose against the LP. That loss corrects the
place's value, and so each action's Q-value (Lagoudakis and Parr, 2003).
"""

import numpy as np
from jaxtyping import Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Solution

# A place's correction is drawn towards 0, as if by so many observations of no loss.
_RIDGE = 10.0


def _slopes(
    counts: Float[np.ndarray, "samples C"],
    later_counts: Float[np.ndarray, "samples C"] | float,
    losses: Float[np.ndarray, " samples"],
) -> Float[np.ndarray, " C"]:
    """Explain the losses by (counts - later counts) . h, with the counts as instruments. Return h."""
    centred = counts - counts.mean(0)
    system = centred.T @ (counts - later_counts) + _RIDGE * np.eye(counts.shape[1])
    return np.linalg.solve(system, centred.T @ losses)


def corrections(
    spec: Spec, plan: Solution, actions: Float[np.ndarray, "runs steps C A"]
) -> Float[np.ndarray, "H C A"]:
    """Return what to add to each action's gain over resting, given runs of one instance.

    The `plan` is a batch of that one instance. With a horizon the result has a row for each step, and
    otherwise one for all.
    """
    counts = actions.sum(-1)
    costs = plan.at_steps(range(actions.shape[1])).step_costs[0]
    losses = np.einsum("rtca,tca->rt", actions, costs)
    discount = spec.objective.discount_factor
    # The mean of the next counts says as much as the counts themselves, and has no noise.
    later = discount * spec.kernel.forward(actions)
    if spec.objective.horizon:
        to_go = np.zeros((actions.shape[1] + 1, spec.num_places))
        for step in reversed(range(actions.shape[1])):
            to_go[step] = _slopes(
                counts[:, step], 0.0, losses[:, step] + later[:, step] @ to_go[step + 1]
            )
        next_losses = to_go[1:]
    else:
        by_sample = (-1, spec.num_places)
        next_losses = _slopes(counts.reshape(by_sample), later.reshape(by_sample), losses.ravel())[
            None
        ]
    changes = -discount * np.stack([spec.kernel.expected(row) for row in next_losses])
    return changes - changes[..., :1]

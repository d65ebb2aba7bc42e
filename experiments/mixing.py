"""The range of 2 lambda_W, and how it depends on the policy in states without mass."""

import cvxpy as cp
import numpy as np
import scipy.linalg

import jaxrb
from experiments.common import SIX_INSTANCES, Study, launch


def twice_lambda(bandit: jaxrb.Bandit, pull: np.ndarray, stationary: np.ndarray) -> float:
    chain = np.einsum("sa,sat->st", np.c_[1 - pull, pull], bandit.transitions)
    weights = scipy.linalg.solve_discrete_lyapunov(chain - stationary, np.eye(len(pull)))
    return 2 * np.linalg.eigvalsh(weights)[-1]


def policy_with_floor(bandit: jaxrb.Bandit, solver: str) -> np.ndarray:
    """The single-armed policy from the LP with y >= 1e-8, as the paper's authors solve it."""
    y = cp.Variable(bandit.rewards.shape)
    inflow = sum(y[:, a] @ bandit.transitions[:, a] for a in (0, 1))
    constraints = [
        y >= 1e-8,
        cp.sum(y) == 1,
        cp.sum(y[:, 1]) == bandit.alpha,
        inflow == cp.sum(y, 1),
    ]
    cp.Problem(cp.Maximize(cp.sum(cp.multiply(bandit.rewards, y))), constraints).solve(solver)
    mass = np.maximum(y.value, 1e-300)
    return mass[:, 1] / mass.sum(1)


def main(study: Study) -> None:
    ours = {name: 2 * jaxrb.analyze(jaxrb.example(name)).lambda_w for name in SIX_INSTANCES}
    bandit = jaxrb.example("non-sa-12")
    lp = jaxrb.solve_lp(bandit)
    choices = {"the required action": np.where(lp.stationary > 0, lp.policy, lp.index > 0)}
    choices |= {
        f"{solver} and the floor": policy_with_floor(bandit, solver)
        for solver in (cp.CLARABEL, cp.HIGHS)
    }
    others = {name: twice_lambda(bandit, pull, lp.stationary) for name, pull in choices.items()}
    study.write("mixing", {"instances": ours, "non-sa-12": others})


if __name__ == "__main__":
    launch(main)

"""A design study: how should a programme split a sum of money between nurses' time and a car?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrb
from experiments.common import Study, launch, one_legend, panels

PROGRAMME = jaxrb.example("outreach")
# The money is for one patient and step.
UNIT_PRICES, MONEY, ARMS = (
    np.array([1.0, 0.5]),
    0.15,
    1000,
)


def programme_with(nurses_share: jax.Array | float) -> jaxrb.Fleet:
    return PROGRAMME.replace(
        budgets=MONEY * jnp.stack([nurses_share, 1 - nurses_share]) / UNIT_PRICES
    )


def reward(nurses_share: jax.Array) -> jax.Array:
    return jaxrb.diff.plan(programme_with(nurses_share), temperature=0.01).value


def main(study: Study) -> None:
    iterations = study.size(60, 3)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, iterations))
    gradient, path = jax.jit(jax.grad(reward)), [jnp.array(0.2)]
    moments = optimizer.init(path[0])
    for _ in range(iterations):
        change, moments = optimizer.update(-gradient(path[-1]), moments)
        path.append(jnp.clip(path[-1] + change, 0.01, 0.99))

    # The check is a grid of splits, in the exact simulator.
    shares = np.linspace(0.05, 0.95, study.size(19, 2))
    programmes = jax.tree.map(lambda *leaves: np.stack(leaves), *map(programme_with, shares))
    result = jaxrb.simulate(
        programmes, "lp-index", ARMS, study.size(2500, 50), burn_in=study.size(500, 0)
    )

    figure, (left, right) = panels(["Gradient ascent", f"Reward, N = {ARMS:,}"])
    left.plot(path, color="black")
    left.set(xlabel="iteration", ylabel="share of the money for nurses")
    right.plot(shares, result.upper_bound, "--", color="0.4", label="LP bound")
    right.errorbar(
        shares,
        result.reward[:, 0],
        result.reward_ci95[:, 0],
        fmt="o-",
        markersize=4,
        label="exact simulation",
    )
    right.axvline(path[-1], color="#D55E00", label=f"chosen by gradient: {path[-1]:.2f}")
    right.set(xlabel="share of the money for nurses", ylabel="reward per patient and step")
    one_legend(figure)
    study.write("split_budget", {"path": np.array(path), "shares": shares, "reward": result.reward})
    study.save("split_budget", figure)
    best = shares[result.reward[:, 0].argmax()]
    print(
        f"Gradient ascent gives the nurses {path[-1]:.2f}; the best in exact simulation is {best:.2f}."
    )


if __name__ == "__main__":
    launch(main)

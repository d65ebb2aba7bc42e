"""A design study: how large should a repair crew be, when its capacity has a cost?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrb
from experiments.common import Study, launch, one_legend, panels

COST, ARMS = 1.0, 100
MACHINES = jaxrb.example("maintenance")
WORST_FIRST = 8.0 * jnp.arange(MACHINES.num_states) - 4


def net_bound(alpha: jax.Array) -> jax.Array:
    return jaxrb.diff.lp_value(MACHINES.replace(alpha=alpha)) - COST * alpha


def net_reward(alpha: jax.Array, key: jax.Array) -> jax.Array:
    run = jaxrb.diff.gaussian(
        MACHINES.replace(alpha=alpha), lambda scores, _: scores, WORST_FIRST, 400, ARMS, key
    )
    return run.reward[100:].mean() - COST * alpha


def main(study: Study) -> None:
    iterations = study.size(120, 5)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.005, iterations))
    gradient = jax.jit(jax.grad(lambda alpha, key: -net_reward(alpha, key)))
    path = [jnp.array(0.03)]
    moments = optimizer.init(path[0])
    for key in jax.random.split(jax.random.key(0), iterations):
        change, moments = optimizer.update(gradient(path[-1], key), moments)
        path.append(jnp.clip(path[-1] + change, 0.01, 0.99))

    # The check: every whole number of repairs, in the exact simulator.
    alphas = np.arange(2, 21) / ARMS
    crews = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(MACHINES.replace(alpha=a) for a in alphas)
    )
    result = jaxrb.simulate(
        crews, jaxrb.Priority([4, 3, 2, 1]), ARMS, study.size(20_000, 200), burn_in=100
    )
    simulated, bound = result.reward[:, 0] - COST * alphas, jax.vmap(net_bound)(alphas)

    figure, (left, right) = panels(["Gradient ascent", f"Reward less cost, N = {ARMS}"])
    left.plot(path, color="black")
    left.set(xlabel="iteration", ylabel="alpha")
    right.plot(alphas, bound, "--", color="0.4", label="LP bound")
    right.plot(alphas, simulated, "o-", color="#0072B2", markersize=4, label="exact simulation")
    right.axvline(path[-1], color="#D55E00", label=f"chosen by gradient: {path[-1]:.3f}")
    right.set(xlabel="alpha", ylabel="net reward per machine", xticks=[0.05, 0.1, 0.15, 0.2])
    one_legend(figure)
    best = alphas[simulated.argmax()]
    study.write(
        "choose_alpha",
        {"path": np.array(path), "alphas": alphas, "simulated": simulated, "bound": bound},
    )
    study.save("choose_alpha", figure)
    print(
        f"Gradient ascent chose alpha = {path[-1]:.3f}; the best in exact simulation is {best:.2f}."
    )


if __name__ == "__main__":
    launch(main)

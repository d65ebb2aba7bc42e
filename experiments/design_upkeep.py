"""Spread a sum for upgrades over the states of a machine, for the ID policy with 20 machines.

An upgrade makes one state's wear less likely, with diminishing returns. The gradient of the real reward is
set against SciPy's COBYQA, which needs no gradient, and against the design that is best for the LP's bound.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxrb
from experiments.common import Study, launch, one_legend, panels

ARMS, POLICY, STATES = 20, "id", 12
RUN = {"steps": 600, "burn_in": 100, "replications": 64}
MONEY = 12.0
_WEAR = np.random.default_rng(0).uniform(0.3, 0.9, STATES)
_OUTPUT = np.linspace(1, 0, STATES) ** 2


def machine(design: jax.Array) -> jaxrb.Bandit:
    """Return the machine whose upgrades take the shares softmax(design) of the money."""
    wear = (_WEAR * (0.3 + 0.7 * jnp.exp(-MONEY * jax.nn.softmax(design))))[:, None]
    stay = np.eye(STATES)
    worsen = np.eye(STATES)[np.minimum(np.arange(STATES) + 1, STATES - 1)]
    left_alone = (1 - wear) * stay + wear * worsen
    repaired = 0.7 * np.eye(STATES)[[0] * STATES] + 0.3 * stay
    moves = jnp.stack([left_alone, repaired], 1)
    return jaxrb.Bandit(moves, np.stack([_OUTPUT, 0.5 * _OUTPUT], 1), 0.05)


def earned(design: jax.Array, key: jax.Array, run: dict[str, int]) -> jax.Array:
    """Plan for a design, and run that plan. The gradient holds the plan."""
    model = machine(design)
    plan = jaxrb.diff.plan(jax.lax.stop_gradient(model))
    return jaxrb.diff.reward(model, POLICY, plan, key, ARMS, **run)


def climb(slope: Callable[[jax.Array, int], jax.Array], iterations: int) -> list[np.ndarray]:
    """Take steps of a shrinking length up the gradient."""
    path = [np.zeros(STATES)]
    for iteration in range(iterations):
        shares = np.asarray(jax.nn.softmax(path[-1]))
        direction = np.asarray(slope(path[-1], iteration)) / shares
        direction -= direction @ shares
        path.append(path[-1] + 1.5 / (1 + iteration / 2) * direction / abs(direction).max())
    return path


def search(value: Callable[[np.ndarray], jax.Array], evaluations: int) -> list[np.ndarray]:
    """Search with no gradient, on shared random numbers. Return the best design after each evaluation."""
    seen: list[tuple[float, np.ndarray]] = []

    def loss(design: np.ndarray) -> float:
        seen.append((-float(value(design)), design.copy()))
        return seen[-1][0]

    scipy.optimize.minimize(
        loss, np.zeros(STATES), method="COBYQA", options={"maxfev": evaluations}
    )
    return [min(seen[: count + 1], key=lambda pair: pair[0])[1] for count in range(len(seen))]


def timed(work: Callable[[], list[np.ndarray]]) -> tuple[list[np.ndarray], float]:
    """Return a path of designs, and the seconds that each took."""
    start = time.perf_counter()
    path = work()
    return path, (time.perf_counter() - start) / (len(path) - 1)


def draw(study: Study) -> None:
    found = study.read("design_upkeep")
    figure, (costs, shares) = panels(["Reward on fresh seeds", "The last designs"])
    for (name, curve), policy in zip(found.items(), ("id", "whittle", "lp-index"), strict=True):
        looks = jaxrb.plot.style(policy)
        shares.plot(curve["shares"], label=name, **looks)
        if "seconds" in curve:
            costs.errorbar(curve["seconds"], curve["reward"], curve["ci95"], label=name, **looks)
        else:
            costs.axhline(curve["reward"][-1], color=looks["color"], linestyle=looks["linestyle"])
    costs.set(
        xscale="log", xlabel="Seconds, after compiling", ylabel=f"Reward of {POLICY}, N = {ARMS}"
    )
    shares.set(xlabel="State of wear", ylabel="Share of the money")
    one_legend(figure, 3)
    study.save("design_upkeep", figure)


def main(study: Study) -> None:
    run = study.size(RUN, {"steps": 40, "burn_in": 10, "replications": 8})
    key = jax.random.key(0)
    value = jax.jit(lambda design: earned(design, key, run))
    slope = jax.jit(jax.grad(lambda design, i: earned(design, jax.random.fold_in(key, i), run)))
    of_bound = jax.grad(lambda design, _: jaxrb.diff.lp_value(machine(design)))
    jax.block_until_ready((value(np.zeros(STATES)), slope(np.zeros(STATES), 0)))
    iterations = study.size(16, 2)
    paths = {
        "gradient of the reward": timed(lambda: climb(slope, iterations)),
        "search with no gradient": timed(lambda: search(value, study.size(256, 3))),
        "gradient of the bound": (climb(of_bound, iterations), None),
    }
    found = {}
    print("| Method | Evaluations | Seconds | Reward |\n|---|--:|--:|--:|")
    even = jaxrb.simulate(
        machine(jnp.zeros(STATES)), POLICY, ARMS, study.size(10_100, 200), 64, 100, seed=1
    )
    print(f"| an even spread | 0 | 0 | {even.reward[0]:.4f} ± {even.reward_ci95[0]:.4f} |")
    for name, (path, seconds) in paths.items():
        counts = np.unique(np.geomspace(1, len(path) - 1, 9).round().astype(int))
        models = jax.vmap(machine)(jnp.stack([path[count] for count in counts]))
        check = jaxrb.simulate(models, POLICY, ARMS, study.size(10_100, 200), 64, 100, seed=1)
        found[name] = {
            "reward": check.reward[:, 0],
            "ci95": check.reward_ci95[:, 0],
            "shares": np.asarray(jax.nn.softmax(path[-1])),
        } | ({"seconds": seconds * counts} if seconds else {})
        for count, reward, width in zip(
            counts, check.reward[:, 0], check.reward_ci95[:, 0], strict=True
        ):
            print(
                f"| {name} | {count} | {(seconds or np.nan) * count:.2f} | {reward:.4f} ± {width:.4f} |"
            )
    study.write("design_upkeep", found)
    draw(study)


if __name__ == "__main__":
    launch(main)

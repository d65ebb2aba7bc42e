"""Decision-focused learning: does training a predictor through the planner beat fitting by likelihood?

Each cohort has 100 two-state arms and 20 pulls a step, after the benchmark of Wang et al. (AAAI 2023). An
arm's 16 features come from its true transitions, through a random network and noise. A predictor maps
features to transitions. It is trained on short logs of the training cohorts, in one of two ways, and
the index policy that it leads to is then simulated on cohorts that it has never seen.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import stats

import jaxrb
from experiments.common import Study, launch, panels

ARMS, PULLS, FEATURES, DISCOUNT = 100, 20, 16, 0.9
LOGGED_STEPS, NOISE, TEMPERATURE = 10, 1.0, 0.1
PREDICTORS = {"one hidden unit": (1,), "linear": (), "32 hidden units": (32,)}
Chances = Float[Any, "*B T 2 2"]  # The chance of the good state, from each state under each action.
Layers = list[tuple[Array, Array]]


class Cohorts(NamedTuple):
    features: Float[Any, "*B T F"]
    truth: Chances
    moves: Float[Any, "*B T 2 2 2"]  # The log's counts of each state, action and next state.
    prices: Float[Any, "*B 1"]  # The price of a pull, in the model that the log gives.


def draw_cohorts(rng: np.random.Generator, count: int) -> Cohorts:
    """Draw arms that a pull never harms, their features, and a log of random actions."""
    truth = np.sort(np.sort(rng.uniform(0.05, 0.95, (count, ARMS, 2, 2)), 2), 3)
    hidden = np.tanh(4 * (truth.reshape(count, ARMS, 4) - 0.5) @ rng.normal(size=(4, 64)) / 2)
    features = hidden @ rng.normal(size=(64, FEATURES))
    features = features / features.std((0, 1)) + NOISE * rng.normal(size=features.shape)
    moves, where = np.zeros((*truth.shape, 2)), tuple(np.indices((count, ARMS)))
    state = rng.integers(2, size=(count, ARMS))
    for _ in range(LOGGED_STEPS):
        action = rng.integers(2, size=state.shape)
        following = (rng.random(state.shape) < truth[*where, state, action]).astype(int)
        moves[*where, state, action, following] += 1
        state = following
    return Cohorts(features, truth, moves, logged_prices(moves))


def fleet_of(chances: Chances) -> jaxrb.Fleet:
    transitions = jnp.stack([1 - chances, chances], -1)
    rewards = np.broadcast_to([[0.0], [1.0]], chances.shape)
    return jaxrb.Fleet(
        transitions, rewards, costs=[0, 1], budgets=[PULLS / ARMS], discount=DISCOUNT
    )


def predict(layers: Layers, features: Array) -> Chances:
    for weights, bias in layers[:-1]:
        features = jnp.tanh(features @ weights + bias)
    logits = features @ layers[-1][0] + layers[-1][1]
    return jax.nn.sigmoid(logits).reshape(*features.shape[:-1], 2, 2)


def likelihood_loss(layers: Layers, cohort: Cohorts) -> Array:
    good = predict(layers, cohort.features)
    return -(cohort.moves * jnp.log(jnp.stack([1 - good, good], -1))).mean()


def logged_fleet(moves: Array) -> jaxrb.Fleet:
    """Estimate each arm from its own moves, and one more move from the cohort's pooled ones."""
    pooled = moves.sum(0) / moves.sum((0, 3))[..., None]
    return fleet_of((moves + pooled)[..., 1] / (moves.sum(-1) + 1))


@jax.jit
@jax.vmap
def logged_prices(moves: Array) -> Array:
    return jaxrb.diff.plan(logged_fleet(moves)).prices


def decision_loss(layers: Layers, cohort: Cohorts) -> Array:
    """Plan on the prediction, and judge that plan on the model that the log gives."""
    logged = logged_fleet(cohort.moves)
    plan = jaxrb.diff.plan(fleet_of(predict(layers, cohort.features)), TEMPERATURE)
    reward, spending = jaxrb.diff.evaluate(logged, plan.policy)
    # A prediction could otherwise win by overspending on the logged model.
    return cohort.prices @ (spending - logged.budgets) - (1 - DISCOUNT) * reward


@functools.partial(jax.jit, static_argnums=(0, 3))
def trained(loss: Callable[..., Array], layers: Layers, cohorts: Cohorts, steps: int) -> Layers:
    optimizer = optax.apply_if_finite(
        optax.adamw(optax.cosine_decay_schedule(0.02, steps), weight_decay=0.3), steps
    )

    def step(carry: tuple[Layers, Any], _: None) -> tuple[tuple[Layers, Any], None]:
        layers, moments = carry
        slopes = jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, cohorts).mean())(layers)
        change, moments = optimizer.update(slopes, moments, layers)
        return (optax.apply_updates(layers, change), moments), None

    return jax.lax.scan(step, (layers, optimizer.init(layers)), length=steps)[0][0]


@jax.jit
def simulated(planned_on: Chances, truth: Chances) -> Float[Array, " B"]:
    """Run the index policy of one model on each true cohort, 20 times, and return the mean totals."""

    def total(believed: Chances, true: Chances, key: Array) -> Array:
        plan = jaxrb.diff.plan(fleet_of(believed))
        run = functools.partial(
            jaxrb.rollout, fleet_of(true), "lp-index", plan, arms=ARMS, steps=60
        )
        return jax.vmap(run)(jax.random.split(key, 20)).reward.sum(1).mean()

    keys = jax.random.split(jax.random.key(0), len(truth))
    return jax.lax.map(lambda arguments: total(*arguments), (planned_on, truth, keys))


def one_trial(seed: int, widths: list[tuple[int, ...]], steps: int) -> Float[np.ndarray, "P 2"]:
    """Return the share of the possible gain that each predictor wins, by likelihood and by decision."""
    rng = np.random.default_rng(seed)
    cohorts = draw_cohorts(rng, 20)
    training, held_out = (
        jax.tree.map(lambda x, part=part: x[part], cohorts) for part in (slice(10), slice(10, 20))
    )
    pooled = np.broadcast_to(training.truth.mean((0, 1)), held_out.truth.shape)
    blind, knowing = (simulated(model, held_out.truth).mean() for model in (pooled, held_out.truth))
    shares = []
    for hidden in widths:
        sizes = itertools.pairwise((FEATURES, *hidden, 4))
        first = [
            (0.3 * rng.normal(size=size) / np.sqrt(size[0]), np.zeros(size[1])) for size in sizes
        ]
        by_likelihood = trained(likelihood_loss, first, training, steps)
        by_decision = trained(decision_loss, by_likelihood, training, steps)
        totals = [
            simulated(predict(x, held_out.features), held_out.truth).mean()
            for x in (by_likelihood, by_decision)
        ]
        shares.append((np.array(totals) - blind) / (knowing - blind))
    return np.array(shares)


def main(study: Study) -> None:
    names, trials = list(PREDICTORS)[: study.size(3, 1)], study.size(6, 2)
    shares = np.stack(
        [
            one_trial(seed, [PREDICTORS[n] for n in names], study.size(100, 2))
            for seed in range(trials)
        ]
    )
    shares = np.concatenate([shares, np.diff(shares)], -1)
    means, widths = shares.mean(0), stats.t.ppf(0.975, trials - 1) * stats.sem(shares)
    print("| Predictor | By likelihood | By decision | Difference |\n|---|--:|--:|--:|")
    for name, *row in zip(names, means, widths, strict=True):
        print(
            f"| {name} | "
            + " | ".join(f"{m:.2f} ± {w:.2f}" for m, w in zip(*row, strict=True))
            + " |"
        )

    figure, (ax,) = panels(["Held-out cohorts, with 95% intervals"], columns=1)
    for column, label in enumerate(["by likelihood", "by decision"]):
        places = np.arange(len(names)) + 0.35 * column - 0.175
        ax.bar(places, means[:, column], 0.35, yerr=widths[:, column], capsize=3, label=label)
    ax.set_xticks(range(len(names)), names)
    ax.set(xlabel="predictor", ylabel="share of the gain from\nknowing each arm")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    study.write("decision_focused", {"predictors": names, "shares": shares})
    study.save("decision_focused", figure)


if __name__ == "__main__":
    launch(main)

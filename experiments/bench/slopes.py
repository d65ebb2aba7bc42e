"""The cost of a gradient of `diff.reward`, beside a simulation and finite differences with shared noise."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb
from experiments.bench.timing import second_call_seconds

RUNS = 128
STEP = 0.1  # Finite differences change a logit by this much.
SAMPLE = 18  # The two kinds of noise are measured on this many of the logits.
KEYS = jax.random.split(jax.random.key(0), 2)
Function = Callable[[jax.Array, jax.Array], jax.Array]


def _of_logits(model: jaxrb.Bandit | jaxrb.Fleet, policy: str, arms: int, steps: int) -> Function:
    params = jaxrb.prepare(model, policy, arms=arms)

    def earned(logits: jax.Array, key: jax.Array) -> jax.Array:
        changed = model.replace(transitions=jax.nn.softmax(logits))
        return jaxrb.diff.reward(changed, policy, params, key, arms, steps, RUNS, steps // 10)

    return earned


def _seconds(function: Callable[..., object], *arguments: object) -> float:
    return min(
        second_call_seconds(lambda: jax.block_until_ready(function(*arguments))) for _ in range(2)
    )


def _noise(first: np.ndarray, second: np.ndarray) -> float:
    """Return the relative error of a gradient, from two independent estimates."""
    return float(np.linalg.norm(first - second) / np.linalg.norm(first + second) * np.sqrt(2))


def _differences(
    value: Function, logits: np.ndarray, chosen: np.ndarray, key: jax.Array
) -> np.ndarray:
    steps = STEP * np.eye(logits.size)[chosen].reshape(-1, *logits.shape)
    return np.array([value(logits + x, key) - value(logits - x, key) for x in steps]) / (2 * STEP)


def table() -> Iterator[str]:
    three = jaxrb.example("three-state")
    ten = jaxrb.random_bandits(1, concentration=1)[0]
    fleet = jaxrb.random_fleets(types=4, states=3)
    cases = {
        "3 states, `lp-index`, N=20": (three, "lp-index", 20, 500),
        "3 states, `set-expansion`, N=100": (three, "set-expansion", 100, 500),
        "3 states, `id`, N=100": (three, "id", 100, 500),
        "10 states, `lp-index`, N=10,000": (ten, "lp-index", 10_000, 500),
        "A fleet of 4 types, `lp-index`, N=100": (fleet, "lp-index", 100, 50),
    }
    titles = [
        "A simulation",
        "A gradient, in simulations",
        "Memory",
        "With 100 times the steps",
        "Differences, in simulations",
        "Speed-up at equal noise",
    ]
    yield f"| Case | {' | '.join(titles)} |\n|---{'|--:' * len(titles)}|"
    for case, (model, policy, arms, steps) in cases.items():
        logits = np.log(np.maximum(model.transitions, 1e-30))
        value = jax.jit(_of_logits(model, policy, arms, steps))
        slope, longer = (
            jax.jit(jax.grad(_of_logits(model, policy, arms, length)))
            .lower(logits, KEYS[0])
            .compile()
            for length in (steps, 100 * steps)
        )
        simulation = _seconds(value, jnp.asarray(logits), KEYS[0])
        cost = _seconds(slope, logits, KEYS[0]) / simulation
        chosen = np.random.default_rng(0).permutation(logits.size)[:SAMPLE]
        ours = _noise(*(np.ravel(slope(logits, key))[chosen] for key in KEYS))
        theirs = _noise(*(_differences(value, logits, chosen, key) for key in KEYS))
        memory = " | ".join(
            f"{x.memory_analysis().temp_size_in_bytes / 1e6:.2f} MB" for x in (slope, longer)
        )
        # Noise falls with the square root of the runs.
        speed_up = 2 * logits.size / cost * (theirs / ours) ** 2
        times = f"{simulation * 1e3:.0f} ms | {cost:.1f}"
        yield f"| {case} | {times} | {memory} | {2 * logits.size} | {speed_up:,.0f} |"

"""Count what a step would launch on a GPU. XLA's CUDA compiler needs `jax[cuda12]`, but no GPU.

Run with JAX_PLATFORMS=cpu. Nothing is executed, so these are counts and not times.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental import topologies

import jaxrb
from experiments.bench.patients import cohort

# NVIDIA's published figures for an A100, as XLA wants them.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}
_KERNEL = re.compile(r"[\])}] (fusion|custom-call|copy|sort|scatter)\(")
POLICIES = (
    "lp-index",
    "id",
    "set-expansion-lp",
    "set-expansion",
    "ftva",
    "block-id",
    "set-optimization",
)


def _gpu() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    versions = "dnn_version_info { major: 9 } runtime_version { major: 12 minor: 9 }"
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" {versions}'
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def tally(hlo: str) -> Counter[str]:
    """Launches and waits in scheduled HLO. A loop of unknown length counts as one turn and one wait."""
    blocks: dict[str, list[str]] = {}
    for line in hlo.splitlines():
        if opening := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            lines = blocks.setdefault("ENTRY" if line.startswith("ENTRY") else opening[1], [])
        elif blocks:
            lines.append(line.partition("metadata=")[0] + line.partition("backend_config=")[2])

    def work(block: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for line in blocks[block]:
            if _KERNEL.search(line):
                total["launches"] += 1
            elif inner := re.findall(r"(?:body|to_apply|calls)=%([\w.-]+)", line):
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                total["waits"] += " while(" in line and not turns
                for name, count in work(inner[0]).items():
                    total[name] += count * (int(turns[1]) if turns else 1)
        return total

    return work("ENTRY")


def _step_cost(run: Callable[..., Any], device: Any, *arguments: Any) -> Counter[str]:
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda: arguments),
    )
    short, long = (
        tally(jax.jit(run, static_argnums=0).lower(steps, *shapes).compile().as_text())
        for steps in (100, 200)
    )
    return Counter({name: round((long[name] - short[name]) / 100) for name in long})


def table() -> Iterator[str]:
    try:
        device = _gpu()
    except Exception:  # each JAX without the plug-in fails in its own way
        yield "\nNo counts for a GPU: they need jax[cuda12]."
        return
    yield "\n| A step of 4,096 runs, S=10, N=1000 | Launches | Waits for the host |\n|---|--:|--:|"
    keys = jax.random.split(jax.random.key(0), 4096)
    cases = [(f"`{policy}`", jaxrb.example("unstable-1"), policy) for policy in POLICIES]
    patients, several = cohort(1000), jaxrb.random_fleets(types=1000)
    cases += [
        (f"`{policy}`, 1,000 patients", patients, policy)
        for policy in ("whittle", "lp-index", "id")
    ]
    cases += [
        (
            "`lp-index`, three actions, one budget",
            jaxrb.random_fleets(types=1000, budgets=1),
            "lp-index",
        )
    ]
    cases += [("`lp-index`, three actions, two budgets", several, "lp-index")]
    cases += [("`lp-index`, `outreach`", jaxrb.example("outreach"), "lp-index")]
    cases += [("`look-ahead`, `three-state`", jaxrb.example("three-state"), "look-ahead")]
    seasons = [patients, patients.replace(budgets=patients.budgets / 2)]
    changing = {
        "under an order of phases": jaxrb.Phased(seasons),
        "under a signal": jaxrb.Phased(seasons, switching=[[0.9, 0.1], [0.4, 0.6]]),
        "with a cooldown": jaxrb.with_rules(patients, cooldown=2),
    }
    cases += [(f"`lp-index`, 1,000 patients {how}", x, "lp-index") for how, x in changing.items()]
    for name, model, policy in cases:

        def run(
            steps: int, keys: jax.Array, params: Any, model: Any = model, policy: str = policy
        ) -> Any:
            return jax.vmap(
                lambda key: jaxrb.rollout(model, policy, params, key, 1000, steps).reward
            )(keys)

        with jax.enable_x64(policy == "set-optimization"):
            cost = _step_cost(run, device, keys, jaxrb.prepare(model, policy, arms=1000))
        yield f"| {name} | {cost['launches']} | {cost['waits']} |"


if __name__ == "__main__":
    for row in table():
        print(row, flush=True)

"""What can be checked for a GPU or TPU without having one."""

import contextlib
import dataclasses
import functools
import itertools
import re
import types

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.engine.choice import policy_for
from jaxrb.engine.preparation import prepare_policy
from jaxrb.engine.start import initial_law
from jaxrb.gradients.untrained import untrained
from jaxrb.interface.registry import POLICIES, resolve
from jaxrb.model.base import flattened, spec_of
from jaxrb.policies.set_expansion import largest_set
from jaxrb.results.settings import Settings
from jaxrb.running import archive, programs, tiling
from jaxrb.running.tiles import Tiles
from jaxrb.solvers.lp import relax
from tests.instances import JUMPING, THREE, sparse_bandit
from tests.laws.generator import enlarged

# The devices here are stand-ins, which the run-time type checks would refuse.
pytestmark = [pytest.mark.slow, pytest.mark.unchecked]

HOST_TRAFFIC = r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)"
FLEET = jaxrb.Fleet.from_bandits([THREE.replace(budget="at-most")] * 2)
KINDS = {
    "plain": jaxrb.example("adherence"),
    "horizon and discount": THREE.replace(horizon=3, discount=0.3),
    "rates": JUMPING,
    "fleet with a discount": FLEET.replace(discount=0.3),
    "floors": jaxrb.with_floors(FLEET, 0.25),
    "fleet with rates": jaxrb.example("queues"),
    "several budgets and a horizon": jaxrb.example("plant").replace(horizon=2),
}


class StandIn:
    """Reports what one of jaxlib's devices does. `lowering` is JAX's own name for its platform."""

    def __init__(self, lowering, platform, version):
        self.lowering, self.platform = lowering, platform
        self.client = types.SimpleNamespace(platform=platform, platform_version=version)


CUDA = StandIn("cuda", "gpu", "PJRT C API\ncuda 12090")
ROCM = StandIn("rocm", "gpu", "PJRT C API\nrocm 60342134")
TPU = StandIn("tpu", "tpu", "PJRT C API\nTFRT TPU v5 lite")


def served():
    """List each policy of the registry that needs no host, with each kind of model that it serves."""
    for (name, policy), (kind, model) in itertools.product(POLICIES.items(), KINDS.items()):
        with contextlib.suppress(jaxrb.PolicyUndefined):
            if not policy.for_model(model).traits.calls_host:
                yield pytest.param(name, 100, model, id=f"{name}, {kind}")


@pytest.fixture(autouse=True)
def archived(tmp_path, monkeypatch):
    """Open the archive, as the command does."""
    monkeypatch.setattr(archive, "folder", tmp_path)


def tile(name, arms, bandit=THREE):
    """Return a runner for eight runs with every diagnostic on, and their inputs."""
    bandit = flattened(bandit)
    spec = spec_of(bandit)
    lp = relax(spec)
    policy = resolve(name)
    if name == "learned":
        network, extension = untrained(spec, lp.solution, np.array([1.0 * arms]), True, 0)[0]
        policy = jaxrb.Learned(network, arms, _extension=extension)
    (group,) = tiling.group_cells(
        {0: policy_for(policy, bandit, arms)}, spec, [arms], 1, may_shorten=False
    )
    settings = Settings([arms], 10, 8, 0, 0, trace=True)
    plan = prepare_policy(group.policy, bandit, lp)
    assert plan.status[0] == "ok"
    runner = Tiles(
        spec, group, plan, initial_law(None, spec, None, [arms]), settings, plan.status[None]
    )
    return runner, *runner.inputs(np.c_[np.zeros((8, 2), int), :8])


def lowered(name, arms, bandit=THREE, devices=(CUDA, ROCM, TPU)):
    """Yield the StableHLO of the programs that the command would run on each device."""
    runner, run, population = tile(name, arms, bandit)
    with jax.enable_x64(runner.group.float64):
        for device in devices:
            start, advance, _ = programs._build(runner.engine, 16, (device,))
            state, _ = start.eval_shape(run, population)
            times = np.int32([0, 10, 1])
            calls = (
                (start, (run, population)),
                (advance, (run, state, runner.earlier_sums(run), times)),
            )
            traces = (program.archived.trace(*arguments) for program, arguments in calls)
            yield "".join(x.lower(lowering_platforms=(device.lowering,)).as_text() for x in traces)


def test_an_accelerators_blocks_of_steps_change_no_number():
    runner, *inputs = tile("lp-index", 100)
    run, population = jax.device_put(inputs)
    state, _ = programs._start(runner.engine, run, population)
    plain, in_blocks = (
        jax.jit(functools.partial(programs._advance, runner.engine, 16, blocks))(
            run, state, None, np.int32([3, 150, 10])
        )
        for blocks in (False, True)
    )
    for _, (_, _, records, _) in (plain, in_blocks):  # The last slot takes what is not to be kept.
        records.update({name: kept[:, :-1] for name, kept in records.items()})
    jax.tree.map(np.testing.assert_array_equal, plain, in_blocks)
    assert plain[1][0].sum() == 8 * 147 * 100


@pytest.mark.parametrize(
    ("name", "arms", "bandit"),
    [
        *served(),
        ("ftva", 10**9, THREE),
        ("lp-index", 4, FLEET),
        ("id", 100, FLEET),
        ("lp-index", 100, enlarged(THREE)),
        ("lp-index", 100, sparse_bandit(30)),
        ("lp-index", 10**4, sparse_bandit(30)),
    ],
)
@pytest.mark.long
def test_lowers_with_no_host_callback_and_no_rounded_product(name, arms, bandit):
    # Tracing is slow, so only each policy's plain form is lowered for every make of device.
    devices = (CUDA, ROCM, TPU) if bandit is KINDS["plain"] else (CUDA,)
    for module in lowered(name, arms, bandit, devices):
        assert "stablehlo.while" in module
        assert not re.search(HOST_TRAFFIC, module)
        products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", ["lp-index", "id"])
def test_the_host_and_an_accelerator_draw_starts_of_the_same_law(name):
    runner, *_ = tile(name, 30)
    runs = np.c_[np.zeros((4000, 2), int), :4000]
    for device in (None, jax.devices()[0]):
        (population, *_), faults = programs._start(runner.engine, *runner.inputs(runs, device))
        counts = np.array([runner.group.mover.census(x, 30) for x in np.asarray(population)])
        assert not faults.any() and (counts.sum(1) == 30).all()
        np.testing.assert_allclose(counts.mean(0), 10, atol=0.15)
        np.testing.assert_allclose(counts.var(0), 30 * 2 / 9, rtol=0.08)
        if name == "id":  # Every ID is as likely as any other to begin in the first state.
            np.testing.assert_allclose((population[:, :30] == 0).mean(0), 1 / 3, atol=0.03)


def test_an_accelerators_tile_narrows_if_xla_counts_more_memory_than_was_estimated():
    runner, *_ = tile("lp-index", 100)
    assert 0.1 < runner.compiled_bytes(8) / runner.needs.memory < 2
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**30})
    runner.settings = dataclasses.replace(runner.settings, devices=[device])
    for excess in (1, 10):
        runner.compiled_bytes = lambda width, excess=excess: excess * runner.needs.memory
        assert 2**27 < runner.best_width(10**7, 1) * excess * runner.needs.memory < 2**29


def test_an_accelerator_has_few_widths():
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**36})
    counts = np.geomspace(2, 10**7, 300).astype(int).tolist()
    widths = {tiling.tile_width(n, 10, 20_000, 100, True, 1, [device], None) for n in counts}
    assert len(widths) <= 8


def test_a_gpu_of_unknown_make_gets_a_program_for_either():
    unknown = [StandIn(lowering, "gpu", "") for lowering in ("cuda", "rocm")]
    assert all("stablehlo.while" in module for module in lowered("lp-index", 100, devices=unknown))


@pytest.mark.parametrize("fault", ["another platform", "no export"])
def test_a_fault_in_the_archive_costs_only_time(fault, monkeypatch):
    def reward():
        programs._cached.cache_clear()
        return jaxrb.simulate(THREE, "lp-index", 10, 2000).reward

    wanted = reward()
    if fault == "another platform":
        monkeypatch.setattr(archive, "export_platforms", lambda device: ("gpu",))
    else:
        monkeypatch.setattr(jax.export, "deserialize", None)
    np.testing.assert_array_equal(reward(), wanted)


def test_the_archive_follows_jaxs_configuration(tmp_path):
    def entries(setting, value):
        programs._cached.cache_clear()
        previous = jax.config.values[setting]
        jax.config.update(setting, value)
        try:
            jaxrb.simulate(THREE, "lp-index", 10, 2000)
        finally:
            jax.config.update(setting, previous)
        return len(list(tmp_path.glob("*.traced")))

    assert entries("jax_enable_compilation_cache", False) == 0
    assert (
        0
        < entries("jax_threefry_partitionable", True)
        < entries("jax_threefry_partitionable", False)
    )


def test_the_check_would_notice_a_callback():
    def calling(x):
        return jax.pure_callback(np.sin, x, x)

    assert re.search(HOST_TRAFFIC, jax.jit(calling).lower(1.0).as_text())


def test_tiles_follow_the_back_end_and_its_memory():
    def width(platform, limit):
        device = types.SimpleNamespace(
            platform=platform, memory_stats=lambda: {"bytes_limit": limit}
        )
        return tiling.tile_width(10**6, 10, 20_000, 100, True, 1, [device], None)

    assert width("cpu", 0) <= 256 < width("gpu", 2**30) < width("gpu", 2**35)
    assert width("gpu", 2**30) * 20_000 < 2**29


@pytest.mark.parametrize("requested", [None, 2**20])
def test_a_tile_is_never_wider_than_its_indices_can_address(requested):
    runner, run, _ = tile("lp-index", 100, jaxrb.random_bandits(1, 100, 1.0))
    device = types.SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": 140 * 2**30}
    )
    needs = runner.needs
    width = tiling.tile_width(
        10**7, needs.elements, needs.memory, needs.indexed, True, 1, [device], requested
    )
    assert 2**29 < width * run.tables[0].size < 2**31


def test_a_map_over_more_runs_than_the_indices_hold_is_refused():
    bandit = jaxrb.random_bandits(1, 100, 1.0)[0]
    params = jaxrb.prepare(bandit, "lp-index")

    def many(key):
        keys = jax.random.split(key, 100_000)
        return jax.vmap(lambda key: jaxrb.rollout(bandit, "lp-index", params, key, 100, 1).reward)(
            keys
        )

    with pytest.raises(jaxrb.InputError, match="fewer runs"):
        jax.eval_shape(many, jax.random.key(0))


def test_set_expansion_on_many_states_searches_only_on_the_cpu():
    bandit = jaxrb.random_bandits(1, 30)[0]
    arm, counts = jaxrb.prepare(bandit, "set-expansion"), np.full(30, 10)
    for platform in ("cpu", "cuda"):
        module = jax.export.export(jax.jit(largest_set), platforms=[platform])(
            arm, counts, counts // 2
        )
        assert ("stablehlo.while" in module.mlir_module()) == (platform == "cpu")

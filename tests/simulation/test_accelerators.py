"""What can be checked for a GPU or TPU without having one."""

import functools
import re
import types

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.interface.registry import resolve
from jaxrb.learning.training import _starts
from jaxrb.model.base import flattened
from jaxrb.model.form import form_of
from jaxrb.policies.set_expansion import largest_set
from jaxrb.relaxation.lp import relax
from jaxrb.simulation import programs, tiling
from jaxrb.simulation.ledger import Ledger
from jaxrb.simulation.plan import make_plan
from jaxrb.simulation.runner import Runner
from jaxrb.simulation.settings import Settings
from tests.instances import DEVICE_POLICIES, THREE, sparse_bandit

HOST_TRAFFIC = r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)"


def tile(name, arms, bandit=THREE):
    """A runner for eight runs with every diagnostic on, and their inputs."""
    bandit = flattened(bandit)
    lp, form = relax(bandit), form_of(bandit)
    policy = jaxrb.Learned(_starts(bandit, lp, 0)[0], arms) if name == "learned" else resolve(name)
    policy = policy.for_model(bandit)
    (group,) = tiling.group_cells({0: policy.for_size(arms, bandit.num_states)}, form, [arms], 1)
    ledger = Ledger(bandit, Settings([arms], 10, 8, 0, 0, trace=True), lp.value[:, None], [], [])
    runner = Runner(form, group, make_plan(group.policy, bandit, lp), lp.stationary, ledger)
    return runner, *runner.inputs(np.c_[np.zeros((8, 2), int), :8])


def lowered(*case):
    """The StableHLO of an accelerator's program, for each platform."""
    runner, run, population = tile(*case)
    with jax.enable_x64(runner.group.float64):
        state, _ = jax.eval_shape(
            functools.partial(programs._start, runner.engine), run, population
        )
        advance = jax.jit(functools.partial(programs._advance, runner.engine, 16, True))
        exports = (jax.export.export(advance, platforms=[p]) for p in ("cuda", "tpu"))
        return [export(run, state, np.int32([0, 10, 1])).mlir_module() for export in exports]


def test_an_accelerators_blocks_of_steps_change_no_number():
    runner, *inputs = tile("lp-index", 100)
    run, population = jax.device_put(inputs)
    state, _ = programs._start(runner.engine, run, population)
    plain, in_blocks = (
        jax.jit(functools.partial(programs._advance, runner.engine, 16, blocks))(
            run, state, np.int32([3, 150, 10])
        )
        for blocks in (False, True)
    )
    jax.tree.map(np.testing.assert_array_equal, plain, in_blocks)
    assert plain[1][0].sum() == 8 * 147 * 100


@pytest.mark.parametrize(
    ("name", "arms", "bandit"),
    [
        *((name, 100, THREE) for name in [*DEVICE_POLICIES, "learned"]),
        ("ftva", 10**9, THREE),
        ("lp-index", 100, sparse_bandit(30)),
        ("lp-index", 10**4, sparse_bandit(30)),
    ],
)
def test_lowers_with_no_host_callback_and_no_rounded_product(name, arms, bandit):
    for module in lowered(name, arms, bandit):
        assert "stablehlo.while" in module
        assert not re.search(HOST_TRAFFIC, module)
        assert all(
            "HIGHEST, HIGHEST" in line
            for line in module.splitlines()
            if "stablehlo.dot_general" in line
        )


def test_the_check_would_notice_a_callback():
    def calling(x):
        return jax.pure_callback(np.sin, x, x)

    assert re.search(HOST_TRAFFIC, jax.jit(calling).lower(1.0).as_text())
    with pytest.raises((NotImplementedError, ValueError)):
        lowered("lp-update", 100)


def test_tiles_follow_the_back_end_and_its_memory():
    def width(platform, limit):
        device = types.SimpleNamespace(
            platform=platform, memory_stats=lambda: {"bytes_limit": limit}
        )
        return tiling.tile_width(10**6, 10, 20_000, True, 1, [device], None)

    assert width("cpu", 0) <= 256 < width("gpu", 2**30) < width("gpu", 2**35)
    assert width("gpu", 2**30) * 20_000 < 2**29


def test_set_expansion_on_many_states_searches_only_on_the_cpu():
    bandit = jaxrb.random_bandits(1, 30)[0]
    arm, counts = jaxrb.prepare(bandit, "set-expansion"), np.full(30, 10)
    for platform in ("cpu", "cuda"):
        module = jax.export.export(jax.jit(largest_set), platforms=[platform])(
            arm, counts, counts // 2
        )
        assert ("stablehlo.while" in module.mlir_module()) == (platform == "cpu")

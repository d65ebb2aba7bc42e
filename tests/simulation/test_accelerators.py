"""What can be checked for a GPU or TPU without having one."""

import re
import types

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.learning.training import _starts
from jaxrb.model.bandit import flattened
from jaxrb.policies.registry import resolve
from jaxrb.relaxation.lp import relax
from jaxrb.simulation import tiling
from jaxrb.simulation.runner import Runner
from jaxrb.simulation.settings import Settings
from tests.instances import DEVICE_POLICIES, THREE, sparse_bandit

HOST_TRAFFIC = r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)"


def lowered(name, arms, bandit=THREE):
    """The rollout's StableHLO for each platform, with every diagnostic on."""
    bandit = flattened(bandit)
    lp = relax(bandit)
    policy = jaxrb.Learned(_starts(bandit, lp, 0)[0], arms) if name == "learned" else resolve(name)
    (group,) = tiling.group_arm_counts({0: policy._for_size(arms, bandit.num_states)}, [arms], 1)
    params, _ = group.policy._prepare_batch(bandit, lp)
    runner = Runner(
        bandit,
        group,
        params,
        np.zeros(1, int),
        lp.stationary,
        Settings([arms], 10, 8, 0, 0, trace=True),
    )
    with jax.enable_x64(group.float64):
        run, population = runner.inputs(np.arange(8))
        state, _ = runner.programs.start.eval_shape(run, population)
        times = np.int32([0, 10, 1])
        exports = (
            jax.export.export(runner.programs.advance, platforms=[p]) for p in ("cuda", "tpu")
        )
        return [export(run, state, times).mlir_module() for export in exports]


@pytest.mark.parametrize(
    ("name", "arms", "bandit"),
    [
        *((name, 100, THREE) for name in [*DEVICE_POLICIES, "learned"]),
        ("ftva", 10**9, THREE),
        ("lp-index", 100, sparse_bandit(30)),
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
        return tiling.tile_width(
            tiling.Group(resolve("lp-index"), False, 0, [0]), 10**6, 10, 20_000, [device], None
        )

    assert width("cpu", 0) <= 256 < width("gpu", 2**30) < width("gpu", 2**35)
    assert width("gpu", 2**30) * 20_000 < 2**29

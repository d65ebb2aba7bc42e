import gc
import os
import subprocess
import sys

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from jaxtyping import config as jaxtyping_config

from tests import typechecker

QUICK_COMPILATION = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
    # Most tests compile for longer than they run. The Makefile names the exceptions.
    f"--xla_backend_optimization_level={os.environ.get('XLA_LEVEL', '0')}",
)


def xla_accepts(flag):
    """XLA ends a process whose flags it does not know, so another process tries the flag."""
    program = "from jaxlib import xla_client; xla_client.CompileOptions()"
    environment = os.environ | {"XLA_FLAGS": flag}
    trial = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    return trial.returncode == 0


# For the workers, which start after this: they fill the cores already, and compile more than they run.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(xla_accepts, QUICK_COMPILATION))
typechecker.install()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
matplotlib.use("Agg")
# Tracing makes many objects that live long, and each collection would visit them all.
gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Workers and subprocesses share programs, and leave the user's own cache alone."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    folder = os.environ.get("TESTS_COMPILED", folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def annotations_checked(request):
    typechecker.calls.clear()
    jaxtyping_config.update("jaxtyping_disable", "unchecked" in request.keywords)


def pytest_collection_modifyitems(items):
    # The slow files go first, so that no worker is left with one at the end.
    slow_files = {
        item.path
        for item in items
        if item.get_closest_marker("slow") or item.get_closest_marker("long")
    }
    items.sort(key=lambda item: item.path not in slow_files)

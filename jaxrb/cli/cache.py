"""Keep compiled programs on disk. Only the command does this; the library changes no JAX setting."""

import contextlib
import os
import re
import sys
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def fuse_small_loops() -> None:
    """Ask XLA to run small loops as single kernels. It takes this option only from the environment."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and "jax" not in sys.modules:
        option = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


def keep_compilations() -> None:
    """Turn on JAX's compilation cache and the archive of traced programs, unless the user says no."""
    import jax

    from jaxrb.running import archive

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrb"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if (place := jax.config.values["jax_compilation_cache_dir"]) and "://" not in place:
        archive.folder = Path(place)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.01)


def heals(warning: str) -> bool:
    """Delete a damaged cache entry that JAX warns of, and say whether the warning was of that kind.

    JAX compiles the program again by itself, but would never overwrite the entry. With every entry
    damaged, `jaxrb compare three-state` would go on taking 9.5 s where it takes 4.2 s once healed.
    """
    if not (found := _UNREADABLE.match(warning)):
        return False
    import jax

    # The warning names the program, and not which of its entries.
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[1]}*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True

"""Keep JAX usable: list its CPU backend, and notice a fork that has lost its threads.

The package imports this module at once, so it must not import JAX.
"""

import os
import sys

NO_CPU = (
    "JAX was started without its CPU backend, which calls to the host need. Import jaxrb before JAX "
    "first runs, or list the CPU last, as in JAX_PLATFORMS=cuda,cpu"
)
asked_platforms: str | None = None  # These are the user's own, if the CPU was added to them.
_was_forked_from_jax = _has_used_jax = False


def is_running() -> bool:
    """Say whether JAX has started its backends.

    JAX has no public way to ask that without starting them. If its private record is ever gone, only
    this package's own use of JAX is known.
    """
    return _has_used_jax or bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def keep_cpu() -> None:
    """Add the CPU to any list of platforms that JAX has yet to start. The first stays the default."""
    global asked_platforms
    jax = sys.modules.get("jax")
    platforms = os.environ.get("JAX_PLATFORMS") if jax is None else jax.config.jax_platforms
    if not platforms or "cpu" in platforms.split(",") or is_running():
        return
    asked_platforms = platforms
    if jax is None:
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    else:
        jax.config.update("jax_platforms", f"{platforms},cpu")


def has_cpu() -> bool:
    import jax

    keep_cpu()
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def _note_fork() -> None:
    global _was_forked_from_jax
    _was_forked_from_jax = is_running()


def refuse_if_forked() -> None:
    """Fail in a fork of a process in which JAX ran, since JAX would wait for ever for its threads.

    Every function that is about to run JAX calls this first.
    """
    global _has_used_jax
    _has_used_jax = True
    if _was_forked_from_jax:
        raise RuntimeError(
            "This process was forked from one that had already run JAX, so JAX would hang here. Start "
            "the workers with 'spawn', as in multiprocessing.get_context('spawn') or Gymnasium's "
            "AsyncVectorEnv(..., context='spawn')."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

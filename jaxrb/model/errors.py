"""How the library refuses input, and the checks that several entry points share."""

import difflib
import inspect
import warnings
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import Any

OK = "ok"
_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """A `ValueError` for input that cannot be used. Its message names the cause.

    Examples:
        >>> try:
        ...     jaxrb.example("three-state").replace(alpha=2)
        ... except jaxrb.InputError as error:
        ...     print(error)
        alpha is 2, but must be strictly between 0 and 1.
    """


class JaxrbWarning(UserWarning):
    """A warning that the numbers are as asked, but may not mean what they seem to.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fleet = jaxrb.Fleet.from_bandits([jaxrb.example("three-state")])
        >>> caught[0].category is jaxrb.JaxrbWarning
        True
    """


def warn(message: str) -> None:
    """Issue a `JaxrbWarning` that points at the caller's first line outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, JaxrbWarning, stacklevel=level)


def warn_of_failures(what: str, status: Any) -> None:
    """Warn that some results are NaN, if any of their statuses is not "ok"."""
    if len(reasons := status[status != OK]):
        warn(
            f"{what} has {len(reasons):,} NaN results; see status. First: {reasons[0].rstrip('.')}."
        )


def known_name(name: object, names: Collection[str], kind: str) -> str:
    """Return `name` if it is one of `names`; otherwise refuse it and suggest the nearest."""
    if isinstance(name, str) and name in names:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), list(names), n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(names)}." if len(names) <= 30 else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint}{choices}")


def seed_number(seed: Any) -> int:
    """Turn a seed that is a whole number or a JAX key into a whole number."""
    import jax

    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise InputError(f"seed must be one key, not an array of shape {seed.shape}.")
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == "uint32" and seed.shape in ((2,), (4,)):
        return int.from_bytes(b"".join(word.to_bytes(4) for word in seed.tolist())) % (2**63 - 25)
    return whole_number("seed", seed, 0, 2**63 - 1)


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, or refuse it. A float such as 1e6 will do."""
    number = value.item() if hasattr(value, "item") and getattr(value, "size", 0) == 1 else value
    if isinstance(number, bool) or not isinstance(number, Real) or number % 1 != 0:
        raise InputError(f"{name} must be a whole number, not {number!r}.")
    whole = int(number)  # type: ignore[call-overload]
    if not low <= whole <= high:
        raise InputError(f"{name} must be between {low:,} and {high:,}, not {whole:,}.")
    return whole

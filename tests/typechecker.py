"""Run-time checks of the package's annotations, array shapes included."""

import functools
from collections import Counter
from typing import Any, Self

import jaxtyping
from beartype import BeartypeConf, beartype

# A check costs more than most functions do, so each is checked on its first calls in each test.
CHECKED_CALLS = 3
calls = Counter()
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True, is_color=False))
_jaxtyped = jaxtyping.jaxtyped


def check(function):
    """beartype cannot resolve `Self` in a method that is decorated alone."""
    hints = function.__annotations__
    hints.update({name: Any for name, hint in hints.items() if hint is Self})
    return _beartype(function)


def _rationed(target, *, typechecker):
    if isinstance(target, type):
        return _jaxtyped(target, typechecker=typechecker)
    checked = functools.cache(lambda: _jaxtyped(target, typechecker=typechecker))

    @functools.wraps(target)
    def call(*arguments, **keywords):
        calls[target.__code__] += 1
        chosen = checked() if calls[target.__code__] <= CHECKED_CALLS else target
        return chosen(*arguments, **keywords)

    return call


def install():
    jaxtyping.jaxtyped = lambda typechecker: functools.partial(_rationed, typechecker=typechecker)
    jaxtyping.install_import_hook("jaxrb", "tests.typechecker.check")

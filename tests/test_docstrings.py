"""Every public name is documented, and the examples in the docstrings print what they show."""

import doctest
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxrb

PACKAGE = Path(jaxrb.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxrb, jaxrb.diff, jaxrb.plot, jaxrb.sampling)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.parametrize("name", MODULES)
def test_a_modules_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name.removesuffix(".__init__"))
    with np.printoptions(precision=3, suppress=True):
        failed, attempted = doctest.testmod(
            module,
            globs={"jaxrb": jaxrb, "np": np, "jax": jax, "jnp": jnp},
            optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
        )
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_its_result_and_an_example(name):
    documented = PUBLIC[name]
    text = inspect.getdoc(documented)
    assert ">>>" in text
    if not inspect.isclass(documented):
        signature = inspect.signature(documented)
        assert [each for each in signature.parameters if f"{each}:" not in text] == []
        assert signature.return_annotation is None or "Returns:" in text

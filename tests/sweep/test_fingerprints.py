"""A sweep resumes for the same models and policies, and for no others."""

import functools
import json
import logging
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.sweep.fingerprints import Fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")

PLAIN = jaxrb.random_bandits(2, states=3, concentration=1).replace(states=list("abc"), horizon=3)


def scaled(share, arm, counts, _):
    return counts.clip(0, (share * counts.sum() * arm.stationary).astype(int))


def in_a_closure(share):
    logger, key = logging.getLogger("policy"), jax.random.key(0)
    return jaxrb.FocusSet(
        lambda *given: logger and key.shape == () and scaled(share, *given), name="mine"
    )


def in_a_partial(share):
    return jaxrb.FocusSet(functools.partial(scaled, share), name="mine")


def under_jit(share):
    return jaxrb.FocusSet(jax.jit(lambda *given, own=share: scaled(own, *given)), name="mine")


def in_a_class(share):
    class Mine(jaxrb.Policy):
        def prepare(self, bandit, lp):
            return np.array([share])

    return Mine()


def in_a_global(share):
    return jaxrb.FocusSet(
        eval("lambda *given: scaled(SHARE, *given)", globals() | {"SHARE": share})
    )


@pytest.mark.parametrize("make", [in_a_closure, in_a_partial, under_jit, in_a_class, in_a_global])
def test_a_captured_value_changes_a_policys_fingerprint(make):
    first, again, other = (Fingerprint(make(share)).values for share in (0.9, 0.9, 0.5))
    assert first == again != other


def test_a_fingerprint_is_the_same_in_another_process():
    program = (
        "from tests.sweep.test_fingerprints import *\n"
        "print(Fingerprint([PLAIN, in_a_partial(0.5)]).values)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == Fingerprint([PLAIN, in_a_partial(0.5)]).values


@pytest.mark.slow
@pytest.mark.parametrize("as_given", [lambda batch: batch, lambda batch: [PLAIN[0], batch[1]]])
@pytest.mark.parametrize(
    ("first", "second"),
    [({}, {"states": list("cba")}), ({"initial": [1, 0, 0]}, {"terminal": [1, 0, 0]})],
)
def test_a_model_never_gets_anothers_result(first, second, as_given, tmp_path):
    def run(changes):
        instances = as_given(PLAIN.replace(**changes))
        return jaxrb.run_sweep(
            instances, tmp_path, ["priority:a>b>c"], 12, replications=5, initial="uniform"
        )

    assert run(first).rows() == run(first).rows()
    with pytest.raises(jaxrb.InputError, match="other instances"):
        run(second)


@pytest.mark.slow
def test_a_policy_never_gets_anothers_result_and_a_sweep_without_fingerprints_resumes(tmp_path):
    def run(policy):
        return jaxrb.run_sweep(
            PLAIN.replace(horizon=None), tmp_path, [policy], 20, 50, 2, part_size=1
        )

    whole = run(in_a_partial(0.9)).rows()
    with pytest.raises(jaxrb.InputError, match="a value that their functions capture"):
        run(in_a_partial(0.0))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["fingerprints"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    (tmp_path / "part-000001.npz").unlink()
    assert run(in_a_partial(0.9)).rows() == whole


def test_other_code_has_another_fingerprint():
    assert Fingerprint(lambda x: x + 1).code != Fingerprint(lambda x: x + 2).code


def test_a_list_counts_unless_it_is_only_a_log():
    def logging_to(log):
        return lambda x: log.append(x)

    def reading(order):
        return lambda x: order.append(x) or order[0]

    assert Fingerprint(logging_to([])).values == Fingerprint(logging_to([1])).values
    assert Fingerprint(reading([0])).values != Fingerprint(reading([1])).values

"""`jaxrb doctor` passes a sound device, and reports one that is wrong or that fails."""

import pytest

from jaxrb.analysis import self_check
from tests.instances import command

pytestmark = pytest.mark.long


def test_the_cpu_passes():
    report = command("doctor", "--json").json
    assert report["passed"] and len(report["checks"]) == len(self_check.cases())
    assert report["versions"]["jax"] and report["steps_per_second"] > 0


def test_a_wrong_answer_and_a_crash_are_reported(monkeypatch):
    right = self_check.cases()[0]
    broken = [right._replace(policy="no such"), right._replace(low=0.96, high=0.97), right]
    monkeypatch.setattr(self_check, "cases", lambda: broken)
    finished = command("doctor")
    assert finished.status == 1 and finished.out.count("FAILED") == 2
    assert "Unknown policy" in finished.out and finished.out.count("| ok") == 1
    header, rule, *_ = (line for line in finished.out.splitlines() if line.startswith("|"))
    assert list(map(len, rule.split("|"))) == list(map(len, header.split("|")))

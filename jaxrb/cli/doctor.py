"""The doctor command, which checks an installation and its devices."""

import contextlib
import importlib.metadata
import os
import platform
from typing import Any

import typer

from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.terminal import progress_bar, show_json

_LIBRARIES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "highspy")
_PLUGINS = ("jax-cuda", "jax-rocm", "jax_cuda", "jax_rocm", "libtpu")


def _installed_versions() -> dict[str, str]:
    """Map each package to its version. An interrupted install may leave a folder that names neither."""
    versions: dict[str, str] = {}
    for distribution in importlib.metadata.distributions():
        with contextlib.suppress(KeyError, OSError, TypeError, ValueError):
            fields = distribution.metadata.json
            versions.setdefault(str(fields["name"]), str(fields["version"]))
    return versions


def _installation(devices: tuple[Any, ...]) -> dict[str, Any]:
    installed = _installed_versions()
    return {
        "system": f"{platform.system()} {platform.machine()}, {os.cpu_count()} CPU cores",
        "versions": {"python": platform.python_version()}
        | {name: installed.get(name) for name in _LIBRARIES}
        | {name: version for name, version in installed.items() if name.startswith(_PLUGINS)},
        "devices": [f"{device!r} ({device.device_kind})" for device in devices],
        "runtime": " ".join(devices[0].client.platform_version.split()),
    }


def _as_markdown(report: dict[str, Any]) -> str:
    def figure(value: float | None) -> str:
        return "-" if value is None else f"{value:.4f}"

    versions = ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    lines = [
        f"- System: {report['system']}",
        f"- Versions: {versions}",
        f"- Devices: {', '.join(report['devices'])}; runtime {report['runtime']}",
        "",
        "The table gives each policy's reward over the LP's bound, with 100 arms.",
        "",
        f"| {'Policy':16} | {'Model':15} | {'Known':16} | Device | CPU    | Result |",
        f"|{'-' * 18}|{'-' * 17}|{'-' * 18}|--------|--------|--------|",
    ]
    for row in report["checks"]:
        known = " to ".join(dict.fromkeys(map(figure, (row["low"], row["high"]))))
        result = "ok" if row["passed"] else f"FAILED {' '.join((row['error'] or '').split())}"
        lines.append(
            f"| {row['policy']:16} | {row['kind']:15} | {known:16} | {figure(row['on_device']):6} | "
            f"{figure(row['on_cpu']):6} | {result:6} |"
        )
    if speed := report["steps_per_second"]:
        lines += [
            "",
            f"A batch of ten-state instances runs {speed / 1e6:.3g} million steps a second.",
        ]
    verdict = (
        "All checks passed." if report["passed"] else "Some checks failed. Please report this."
    )
    return "\n".join([*lines, "", verdict])


def doctor(json: opt.Json = False) -> None:
    """Check the default device against known answers, and print a report to paste into an issue."""
    from jaxrb.analysis import self_check
    from jaxrb.engine.devices import usual_devices

    keep_compilations()
    devices = usual_devices()
    with progress_bar("Checking") as progress:
        verdicts = self_check.check(devices[0], progress)
        speed = None if verdicts[0].error else self_check.steps_per_second(devices[0])
    report = _installation(devices) | {
        "checks": [verdict._asdict() for verdict in verdicts],
        "steps_per_second": speed,
        "passed": all(verdict.passed for verdict in verdicts),
    }
    if json:
        show_json(report)
    else:
        print(_as_markdown(report))
    raise typer.Exit(0 if report["passed"] else 1)

"""What the experiments share: their sizes, their instances and how they save."""

import argparse
import dataclasses
import functools
import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrb

PAPER_POLICIES = (
    "id",
    "set-expansion",
    "set-expansion-lp",
    "set-optimization",
    "ftva",
    "lp-index",
    "whittle",
)
SIX_INSTANCES = ("three-state", "eight-state", "unstable-1", "unstable-2", "non-sa-8", "non-sa-12")
REWARDS = ("dirichlet", "uniform")
_DRAWING = threading.Lock()  # matplotlib has one parser of formulas for all threads


@dataclasses.dataclass(frozen=True)
class Study:
    """Where results go, and whether to run at a token size."""

    folder: Path
    quick: bool = False

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def write(self, name: str, data: Any) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(data, default=lambda array: array.tolist())
        strict = json.loads(text, parse_constant=lambda _: None)
        (self.folder / f"{name}.json").write_text(json.dumps(strict))

    def write_table(self, name: str, lines: list[str]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")

    def read(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        if not path.exists():
            raise SystemExit(f"{path} is missing: run the experiment that writes it first.")
        return json.loads(path.read_text())

    def save(self, name: str, figure: Figure) -> None:
        with _DRAWING:
            figure.savefig(self.folder / f"{name}.png", dpi=130)
            figure.set_layout_engine("none")  # it is laid out already
            figure.savefig(self.folder / f"{name}.pdf", dpi=300)


def panels(titles: list[str], columns: int = 2) -> tuple[Figure, list[Axes]]:
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(8.4, (3.5 if columns == 2 else 2.8) * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
    return figure, axes


def one_legend(figure: Figure, columns: int = 4, **looks: Any) -> None:
    """Replace the panels' legends by one below them."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3,
        **looks,
    )


def ratio_figure(study: Study, name: str, instances: list[str], ftva_steps: int = 20_000) -> None:
    """The paper's figure: ratio against N, with 5 replications of 20,000 steps."""
    policies = study.size(PAPER_POLICIES, ("id", "ftva", "lp-index"))
    arms = study.size(range(100, 1001, 100), (50, 100))
    figure, axes = panels(instances * 2)
    data = {}
    for instance, whole, top in zip(instances, axes, axes[len(instances) :], strict=False):
        bandit, steps = jaxrb.example(instance), study.size(20_000, 200)
        longer = ["ftva"] * (ftva_steps > 20_000 and not study.quick)
        found = dict(jaxrb.compare(bandit, [p for p in policies if p not in longer], arms, steps))
        found |= {policy: jaxrb.simulate(bandit, policy, arms, ftva_steps) for policy in longer}
        results = [found[policy] for policy in policies]
        data[instance] = [row for result in results for row in result.rows()]
        jaxrb.plot.ratios(results, whole)
        # Differences among the best are invisible beside a policy that fails.
        best = np.nanmax([result.ratio[-1] for result in results])
        jaxrb.plot.ratios([r for r in results if r.ratio[-1] > 1 - 3 * (1 - best)], top)
        top.set_title(f"{instance}, the best policies", fontsize="medium")
    one_legend(figure)
    study.write(name, data)
    study.save(name, figure)


@functools.cache
def family(count: int, concentration: float, rewards: str) -> tuple[jaxrb.Bandit, jaxrb.Analysis]:
    bandits = jaxrb.random_bandits(count, 10, concentration, rewards, seed=0)
    return bandits, jaxrb.analyze(bandits)


def unstable_ratios(study: Study, rewards: str, policies: list[str]) -> dict[str, np.ndarray]:
    """Ratios at N=500 on the family's locally unstable instances, and those instances' numbers."""
    bandits, analysis = family(study.size(10_000, 60), 0.05, rewards)
    numbers = np.flatnonzero(analysis.locally_unstable)
    # With the control variate, 4,000 steps give narrower intervals than the paper's 20,000 without.
    steps, burn_in = study.size((4200, 200), (200, 0))
    results = jaxrb.compare(
        bandits[numbers], policies, 500, steps, 1, burn_in, reduce_variance=True
    )
    return {"instance": numbers} | {name: result.ratio[:, 0] for name, result in results.items()}


def better_index(ratios: dict[str, Any]) -> np.ndarray:
    """The better of the two index policies; an undefined Whittle index counts as 0."""
    return np.fmax(*(np.array(ratios[name], float) for name in ("lp-index", "whittle")))


def launch(main: Callable[[Study], None]) -> None:
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--out", type=Path, default=Path("results/experiments"))
    parser.add_argument("--quick", action="store_true", help="a token size, to check that it runs")
    options = parser.parse_args()
    main(Study(options.out, options.quick))

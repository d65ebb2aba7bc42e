"""The periodic counterexample, and the focus set's growth on the two-state example."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, panels


def main(study: Study) -> None:
    figure, (left, right) = panels(
        ["periodic, from all arms in one state", "two-state, set-expansion"]
    )
    periodic, arms = jaxrb.example("periodic"), [10, 20, 50, 100]
    exact = jaxrb.solve_exact(periodic, arms, initial=0)
    left.plot(
        arms,
        exact.optimal_reward / exact.upper_bound,
        color="0.8",
        linewidth=7,
        label="the optimum",
    )
    jaxrb.plot.ratios(jaxrb.compare(periodic, ["id", "lp-index"], arms, 200, initial=0), left)
    left.set_ylim(0, 1.05)

    count, steps = study.size(10_000, 100), 12
    run = jaxrb.simulate(
        jaxrb.example("two-state"),
        "set-expansion",
        count,
        steps,
        1,
        initial=0,
        trace=["focus", "previous_focus"],
    )
    before, after = (run.trace[name][0, 0] / count for name in ("previous_focus", "focus"))
    path = np.stack([before, after], 1).reshape(-1, 2)
    right.fill([0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5], color="#F6F0C4", label="slack is not negative")
    right.plot([0, 0.5], [0, 0.5], ":", color="0.4", label="stationary proportions")
    right.plot(
        *path.T, label="the set grows, then its arms move", **jaxrb.plot.style("set-expansion")
    )
    right.set(
        xlabel="share of all arms: in the set, state 0",
        ylabel="in the set, state 1",
        ylim=(-0.02, 0.72),
    )
    right.legend(fontsize="small", loc="upper left", frameon=False)
    data = {
        "optimum": exact.optimal_reward,
        "bound": exact.upper_bound,
        "focus_size": after.sum(1),
        "path": path,
    }
    study.write("small_examples", data)
    study.save("small_examples", figure)


if __name__ == "__main__":
    launch(main)

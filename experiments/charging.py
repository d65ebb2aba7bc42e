"""Cars under a time-of-day tariff: what the plan does hour by hour, and what the policies earn."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, one_legend, panels

CARS = jaxrb.example("charging")
FIRST_HOUR = 23
COLOURS = {"night": "#0072B2", "day": "#009E73", "peak": "#D55E00"}


def main(study: Study) -> None:
    lp = jaxrb.solve_lp(CARS)
    sizes = [20, 60, 200, 600, 2000][: study.size(5, 2)]
    steps = 24 * study.size(400, 20)
    results = jaxrb.compare(CARS, ["lp-index", "id"], sizes, steps, burn_in=steps // 4)
    # This planner takes every hour for an average one.
    shares = jaxrb.analyze(CARS).phase_share
    average = CARS.replace(
        transitions=np.tensordot(shares, CARS.transitions, 1),
        rewards=np.tensordot(shares, CARS.rewards, 1),
    )
    blind = jaxrb.simulate(CARS, "lp-index", sizes, steps, burn_in=steps // 4, believed=average)

    figure, (left, right) = panels(["The plan", "What it earns"])
    hours = (FIRST_HOUR + lp.step) % 24
    for number, name in enumerate(CARS.phase_names):
        own = lp.phase == number
        left.bar(hours[own], lp.spending[own, 0], color=COLOURS[name], label=name)
    by_hour = np.argsort(hours)
    left.step(hours[by_hour], CARS.alpha[lp.phase][by_hour], "k:", where="mid", label="chargers")
    left.set(xlabel="hour", ylabel="share of the cars that charge", xticks=range(0, 25, 6))
    right.plot(sizes, results["lp-index"].ratio, "ko-", label="lp-index")
    right.plot(sizes, results["id"].ratio, "s-", color="#CC79A7", label="id")
    right.plot(sizes, blind.ratio, "x--", color="0.5", label="lp-index for an average hour")
    right.set(xlabel="cars, N", ylabel="reward / bound", xscale="log")
    one_legend(figure)
    ratios = {name: result.ratio for name, result in results.items()}
    study.write("charging", {"arms": np.array(sizes), "blind": blind.ratio, **ratios})
    study.save("charging", figure)


if __name__ == "__main__":
    launch(main)

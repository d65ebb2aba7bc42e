"""The picture on the manual's page of concepts: the LP, the index and a focus set."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, panels


def main(study: Study) -> None:
    titles = ["The LP bounds the reward", "The index orders the states", "A focus set grows"]
    figure, (bound, order, focus) = panels(titles, columns=3)
    bandit = jaxrb.example("three-state")
    lp = jaxrb.solve_lp(bandit)

    budgets = np.linspace(0.01, 0.99, study.size(99, 5))
    bound.plot(budgets, [jaxrb.solve_lp(bandit.replace(alpha=a)).value for a in budgets])
    near = bandit.alpha + np.array([-0.25, 0.25])
    bound.plot(near, lp.value + lp.price * (near - bandit.alpha), ":k", label="slope: the price")
    bound.plot(bandit.alpha, lp.value, "ok")
    bound.set(xlabel="budget, as a share of the arms", ylabel="reward per arm and step")

    states = [f"state {state}\n{index:+.2f}" for state, index in enumerate(lp.index)]
    resting, pulled = lp.occupancy.T
    order.bar(states, pulled, label="pulled")
    order.bar(states, resting, bottom=pulled, color="0.8", label="resting")
    order.set(xlabel="state, and its LP index", ylabel="share of the arms", ylim=(0, 0.5))

    for arms in (100, 10_000):
        run = jaxrb.simulate(bandit, "set-expansion", arms, 20, 1, initial=0, trace=["focus_size"])
        focus.plot(run.trace["focus_size"][0, 0], label=f"{arms:,} arms")
    focus.set(xlabel="step", ylabel="share of the arms in the set", ylim=(0, 1.03))

    for ax, place in ((bound, "lower right"), (order, "upper left"), (focus, "lower right")):
        ax.legend(fontsize="small", frameon=False, loc=place)
    study.write("concepts", {"occupancy": lp.occupancy, "index": lp.index})
    study.save("concepts", figure)


if __name__ == "__main__":
    launch(main)

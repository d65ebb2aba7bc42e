"""The fraction of arms that take their ideal actions for 200 steps running."""

import numpy as np

import jaxrb
from experiments.common import SIX_INSTANCES, Study, launch, one_legend, panels

ARMS = 500


def following(bandit: jaxrb.Bandit, policy: str, steps: int) -> np.ndarray:
    """Whether each arm follows at each step. On counts, a controller keeps the arms' identities."""
    if policy == "id":
        run = jaxrb.simulate(bandit, policy, ARMS, steps, 1, trace=["follows"])
        return run.trace["follows"][0, 0, :, :ARMS] > 0
    rng, controller = np.random.default_rng(0), jaxrb.Controller(bandit, policy)
    cdf = bandit.transitions.cumsum(-1)[..., :-1]
    states, history = rng.integers(bandit.num_states, size=ARMS), []
    for _ in range(steps):
        actions = np.bincount(controller.act(range(ARMS), states), minlength=ARMS)
        history.append(controller.following)
        states = (rng.random((ARMS, 1)) > cdf[states, actions]).sum(1)
    return np.array(history)


def main(study: Study) -> None:
    settling, shown, window = study.size((5000, 1000, 200), (20, 20, 10))
    instances = study.size(SIX_INSTANCES, SIX_INSTANCES[:1])
    figure, axes = panels(list(instances), columns=3)
    data = {name: {} for name in instances}
    for name, ax in zip(instances, axes, strict=True):
        for policy in ("id", "set-expansion"):
            history = following(jaxrb.example(name), policy, settling + shown + window - 1)[
                settling:
            ]
            data[name][policy] = np.array(
                [history[t : t + window].all(0).mean() for t in range(shown)]
            )
            ax.plot(data[name][policy], label=policy, markevery=0.15, **jaxrb.plot.style(policy))
        ax.set(xlabel=f"step after {settling:,}", ylabel="fraction persistent", ylim=(0, 1))
    one_legend(figure)
    study.write("persistence", data)
    study.save("persistence", figure)


if __name__ == "__main__":
    launch(main)

"""Compare the learners on the literature's instances and on 1,000 random ones."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, one_legend, panels
from jaxrb.reporting.regret import mean_curve

LEARNERS = ["thompson", "plug-in", "optimistic", "wiql", "qwi"]


def cases(study: Study) -> dict[str, tuple[jaxrb.Bandit | jaxrb.Fleet, int, int, int]]:
    """Return each case's model, and its numbers of arms, steps and runs."""
    if study.quick:
        return {"restart": (jaxrb.example("restart"), 10, 20, 4)}
    return {
        "circulant": (jaxrb.example("circulant"), 100, 1000, 200),
        "restart": (jaxrb.example("restart"), 100, 1000, 200),
        "mentoring": (jaxrb.example("mentoring"), 100, 1000, 200),
        "deadline": (jaxrb.example("deadline"), 100, 1000, 8),
        "cohort": (jaxrb.example("cohort"), 100, 1000, 100),
        "1,000 random": (jaxrb.random_bandits(1000, 5, 1.0, "uniform"), 20, 1000, 2),
    }


def main(study: Study) -> None:
    chosen, names = cases(study), study.size(LEARNERS, ["plug-in"])
    figure, axes = panels([f"{name}, N = {case[1]}" for name, case in chosen.items()], columns=3)
    lines, data = (
        [f"| Model | {' | '.join(f'`{name}`' for name in names)} |", "|---|" + "--:|" * len(names)],
        {},
    )
    for (title, (model, *sizes)), ax in zip(chosen.items(), axes, strict=True):
        curves = jaxrb.regret(model, [*names, "random"], *sizes)
        jaxrb.plot.regret(curves, ax).set_ylabel("regret")
        ends = {name: np.array(mean_curve(curve))[:, -1] for name, curve in curves.items()}
        # The random policy's regret would flatten every other curve.
        ax.set_ylim(
            min(0, *(1.2 * end[0] for end in ends.values())),
            1.3 * max(ends[name][0] for name in names),
        )
        shares = (100 * ends[name] / ends["random"][0] for name in names)
        lines.append(
            f"| {title} | "
            + " | ".join(f"{mean:.1f} ± {width:.1f}" for mean, width in shares)
            + " |"
        )
        data[title] = ends
    one_legend(figure, columns=6)
    print("\n".join(lines))
    study.write("learners", data)
    study.save("learners", figure)


if __name__ == "__main__":
    launch(main)

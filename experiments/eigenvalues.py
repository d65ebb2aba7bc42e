"""How common local instability is among random instances."""

import numpy as np

import jaxrb
from experiments.common import Study, family, launch, one_legend, panels

FAMILIES = [
    (1, "dirichlet"),
    (0.2, "dirichlet"),
    (0.05, "dirichlet"),
    (0.2, "uniform"),
    (0.05, "uniform"),
]


def main(study: Study) -> None:
    titles = [f"Dirichlet({c})" + ", uniform rewards" * (kind == "uniform") for c, kind in FAMILIES]
    figure, axes = panels(titles, columns=3)
    data = {}
    for (concentration, rewards), ax in zip(FAMILIES, axes, strict=True):
        bandits, found = family(study.size(10_000, 60), concentration, rewards)
        jaxrb.plot.eigenvalues(found, ax)
        ax.title.set_fontsize("small")
        data[f"{concentration} {rewards}"] = {
            "second_eigenvalue": found.second_eigenvalue,
            "phi_radius": found.phi_radius,
            "non_zero": (bandits.transitions > 0).mean((1, 2, 3)),
            # How far the solution is from degenerate: the neutral state's smaller mass.
            "neutral_mass": (found.stationary * np.minimum(found.policy, 1 - found.policy)).max(1),
        }
    one_legend(figure, markerscale=4)
    study.write("eigenvalues", data)
    study.save("eigenvalues", figure)


if __name__ == "__main__":
    launch(main)

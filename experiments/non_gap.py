"""Ratio against N on the two instances without a global attractor."""

from experiments.common import Study, launch, ratio_figure


def main(study: Study) -> None:
    ratio_figure(study, "non_gap", ["three-state", "eight-state"])


if __name__ == "__main__":
    launch(main)

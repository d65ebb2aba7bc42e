"""Ratio against N on the two instances that fail the Synchronization Assumption."""

from experiments.common import Study, launch, ratio_figure


def main(study: Study) -> None:
    ratio_figure(study, "non_sa", ["non-sa-8", "non-sa-12"], ftva_steps=160_000)


if __name__ == "__main__":
    launch(main)

"""Choose how the transitions are estimated: for all the arms together, by group, or from features."""

from collections.abc import Mapping

import numpy as np

from jaxrb.files.logs.history import History
from jaxrb.fitting.effect import MAX_STRATA, strata_by_benefit
from jaxrb.fitting.features import Regressed, features_of, regress
from jaxrb.fitting.records import Tally
from jaxrb.fitting.transitions import Dirichlet, grouped_posterior, pooled_posterior
from jaxrb.model.additions import MAX_GROUPS, Grouping
from jaxrb.model.notes import Feature, Regression, StateColumn, design_of, predicted
from jaxrb.model.transformations.floors import feature_with

_FEW_VALUES = 5


def _thirds(title: str, values: np.ndarray) -> list[str]:
    """Label each number by its third or, if there are few distinct ones, by itself. NaN gets ""."""
    known = values[~np.isnan(values)]
    if len(np.unique(known)) <= _FEW_VALUES:
        return ["" if value != value else f"{value:g}" for value in values.tolist()]
    cuts = sorted({float(f"{cut:.3g}") for cut in np.quantile(known, [1 / 3, 2 / 3])})
    labels = np.array(StateColumn(title, tuple(cuts)).bins)[np.digitize(values, cuts)]
    return np.where(np.isnan(values), "", labels).tolist()


class Estimator:
    """Estimates the transitions from a tally's counts: pooled, by group, or from features."""

    def __init__(
        self,
        history: History,
        counted: Tally,
        features: list[str],
        prior: float | None,
        shrinkage: float | None,
    ) -> None:
        self.is_grouped = "group" in history.columns
        self.prior = prior
        self.shrinkage = shrinkage
        self.features: tuple[Feature, ...] = ()
        self.regressed: Regressed | None = None
        if features:
            self.features, self.values = features_of(
                history, features, counted.row_groups, counted.rows_in_time
            )
            self.design = design_of(self.features, self.values, len(self.values[features[0]]))
        self.rounds = 2 if features else int(np.clip(1e6 / counted.moves.size, 3, 200))

    def __call__(self, counted: Tally) -> Dirichlet:
        pooled = pooled_posterior(counted, self.prior)
        if not self.is_grouped:
            return pooled
        predictions = None
        if self.features:
            self.regressed = regress(self.features, self.design, counted.moves, pooled.means[0])
            predictions = (
                predicted(self.regressed.coefficients, self.design),
                self.regressed.held_out,
            )
        return grouped_posterior(counted, self.prior, self.shrinkage, predictions)

    def strata(self, counted: Tally, rewards: np.ndarray) -> np.ndarray:
        """Sort the arms by what a rule could know of one that it has never seen."""
        if self.regressed is not None:
            return strata_by_benefit(self.regressed.held_out, rewards)[counted.arm_groups]
        is_few = len(counted.groups) <= min(MAX_STRATA, len(counted.arm_groups) / 4)
        return counted.arm_groups * is_few

    def groups_named(self, floors: object) -> list[str] | None:
        """Return each arm's level of the feature whose levels the floors name, if they name any."""
        feature = feature_with(self.features, floors if isinstance(floors, Mapping) else ())
        return feature and self.values[feature.title].tolist()

    def groupings(self) -> tuple[Grouping, ...]:
        """Group the arms by each feature: by its levels or, if it is a number, in thirds."""
        found = []
        for feature in self.features:
            values = self.values[feature.title]
            labels = values.tolist() if feature.levels else _thirds(feature.title, values)
            if len(set(labels)) <= MAX_GROUPS:
                found.append(Grouping.of(feature.title, labels))
        return tuple(found)

    def for_newcomers(self, counted: Tally, rewards: np.ndarray, strength: float) -> Regression:
        pooled = np.log(
            counted.with_replacements(pooled_posterior(counted, self.prior).means) + 1e-40
        )
        coefficients = pooled if self.regressed is None else self.regressed.coefficients.copy()
        coefficients[0, counted.is_final] = pooled[0, counted.is_final]
        return Regression(self.features, coefficients, rewards, strength)

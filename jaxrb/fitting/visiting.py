"""Estimate when arms are visited, and tell a death on its own date from one that a visit found.

If visits are uneven, the two have different likelihoods: "died in period k" and "dead by period k". The first
period of a gap is the one with the pull, so the wrong choice can reverse the effect of a pull.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.fitting import gaps
from jaxrb.fitting.records import GapLaw
from jaxrb.model.errors import warn

_CLEAR = 3.0  # One reading is clearly the better if its log-likelihood is higher by this much.

Seen = Float[np.ndarray, "L S A outcomes"]
ByWait = Float[np.ndarray, "L S A"]


class Waits(NamedTuple):
    """What a log shows of the waits for a visit, by their length and by the last state and action.

    Attributes:
        ended: The waits that ended with a visit after so many periods.
        cut_short: The waits of which it is known only that they were longer than that.
    """

    ended: ByWait
    cut_short: ByWait

    @property
    def at_risk(self) -> ByWait:
        return np.cumsum((self.ended + self.cut_short)[::-1], 0)[::-1]

    def log_likelihood(self) -> float:
        at_risk = np.maximum(self.at_risk, 1e-300)
        outcomes = (self.ended, np.maximum(at_risk - self.ended, 0))
        return float(sum(special.xlogy(count, count / at_risk).sum() for count in outcomes))

    def chance_of_lasting(self) -> Float[np.ndarray, "waits S A"]:
        """Return the Kaplan-Meier chance that a wait is longer than 0, 1, ... periods."""
        pooled = self.ended.sum((1, 2)) / np.maximum(self.at_risk.sum((1, 2)), 1e-300)
        hazard = (self.ended + pooled[:, None, None]) / (self.at_risk + 1)
        hazard[-1] = 1
        return np.concatenate([np.ones_like(hazard[:1]), np.cumprod(1 - hazard, 0)])


def waits_in(seen: Seen, law: GapLaw) -> Waits:
    """Count the waits. An arm that died on its own date was not visited in the periods before."""
    moves = seen[..., :-1]
    cut_short = np.zeros(moves.shape[:-1])
    cut_short[:-1] = (moves @ law.is_dated)[1:]
    return Waits(moves @ ~law.is_dated, cut_short)


def pooled_fit(seen: Seen, law: GapLaw, start: gaps.Rows | None = None) -> gaps.Rows:
    """Fit one model to all the moves, with a prior that only keeps every chance above 0."""
    _, size, choices, _ = seen.shape
    is_final = law.is_final[:, None, None]
    stays = np.eye(size)[:, None]
    prior = np.where(is_final, stays, np.full((size, choices, size), 0.1 / size))
    if start is None:
        start = np.where(is_final, stays, gaps.first_guess(prior.shape))
    return gaps.likeliest(seen, prior, start, law)


def _log_likelihood(seen: Seen, law: GapLaw) -> float:
    """Return the likelihood of the visits' times and of the states that they found."""
    chances = gaps.laws_by_length(pooled_fit(seen, law), law, len(seen))
    of_states = special.xlogy(seen[..., :-1], np.maximum(chances, 1e-300)).sum()
    return float(of_states) + waits_in(seen, law).log_likelihood()


def with_dated_states(seen: Seen, law: GapLaw, labels: list[str]) -> GapLaw:
    """Decide for each final state whether it is logged on its own date, by which reading is likelier."""
    seen = seen * ~law.is_final[:, None, None]
    entered = np.flatnonzero(law.is_final & seen[..., :-1].any((0, 1, 2)))
    if len(seen) == 1 or not len(entered):
        return law
    likelihood = _log_likelihood(seen, law)
    for state in entered:
        dated = law._replace(is_dated=law.is_dated | (np.arange(len(law.is_final)) == state))
        lead = _log_likelihood(seen, dated) - likelihood
        if lead > 0:
            law = dated
            likelihood = likelihood + lead
            reading = "logged on their own dates, between visits"
        else:
            reading = "found at the next visit, at some time after they happened"
        message = (
            f"From the spacing of the rows, moves to {labels[state]!r} were taken to be {reading}."
        )
        if abs(lead) < _CLEAR:
            message += (
                " The log hardly settles that, so the effect of a pull on them may be biased."
            )
        warn(message)
    return law

"""Random draws on counts, which do the same work for every input. Nothing here knows of bandits."""

from jaxrb.sampling.binomials import binomial
from jaxrb.sampling.hypergeometrics import take_uniformly
from jaxrb.sampling.multinomials import multinomial
from jaxrb.sampling.noise import split, uniform
from jaxrb.sampling.quantiles import binomial_quantile, hypergeometric_quantile
from jaxrb.sampling.selection import round_systematically, take_lowest

__all__ = [
    "binomial",
    "binomial_quantile",
    "hypergeometric_quantile",
    "multinomial",
    "round_systematically",
    "split",
    "take_lowest",
    "take_uniformly",
    "uniform",
]

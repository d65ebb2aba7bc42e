"""Try a sweep's arguments on its first instance, so that a slip is refused before hours of work."""

import dataclasses
import functools
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np

from jaxrb.engine.metrics import MissingDiagnostic, measure
from jaxrb.engine.start import initial_law
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, known_name
from jaxrb.policies.tuned import Setting
from jaxrb.results.settings import Settings
from jaxrb.running.trials import Solved, Trial, families
from jaxrb.sweep.part import Job, solved_batch
from jaxrb.sweep.sources import Entry, Source


def with_distinct_columns(job: Job, factors: Collection[str]) -> Job:
    """Give each thing its own column. A policy's "horizon" becomes "look-ahead.horizon" beside a model's."""

    def apart(setting: Setting) -> Setting:
        names = (f"{setting.policy}.{name}" if name in factors else name for name in setting.labels)
        return setting._replace(labels=dict(zip(names, setting.labels.values(), strict=True)))

    grid_settings = {name: apart(setting) for name, setting in job.grid_settings.items()}
    of_policies = {name for setting in grid_settings.values() for name in setting.labels}
    metrics = job.settings.metrics.functions if job.settings.metrics else {}
    if shared := metrics.keys() & {*factors, *of_policies}:
        raise InputError(
            f"{shared.pop()!r} is the name both of a factor and of a metric. Rename one."
        )
    return job._replace(grid_settings=grid_settings)


def _diagnostics(solved: Solved, job: Job, settings: Settings) -> Iterator[dict[str, Any]]:
    """Yield the shapes of the diagnostics of each policy that can run on an instance."""
    settings = dataclasses.replace(settings, metrics=None)
    for family in families(job.policies, job.grid_settings):
        name, policy = next(iter(family.items()))
        for runner in Trial(solved, [name], policy, settings).runners[:1]:
            everything = dataclasses.replace(runner.tiles.engine, traced=True)
            yield runner.tiles.trace_a_step(everything).records | {"step": np.int32(0)}


def _check_metrics(solved: Solved, job: Job, settings: Settings) -> None:
    """Refuse a metric that cannot be traced, or that reads a diagnostic which no policy has."""
    untried = dict(settings.metrics.functions) if settings.metrics else {}
    lacking = {}
    known: set[str] = set()
    for diagnostics in _diagnostics(solved, job, settings) if untried else ():
        known |= diagnostics.keys()
        for name, metric in list(untried.items()):
            try:
                jax.eval_shape(functools.partial(measure, name, metric), diagnostics)
                del untried[name]
            except MissingDiagnostic as error:
                lacking[name] = error.args[0]
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                raise InputError(
                    f"The metric {name!r} runs on the device, so it must use jax.numpy in place of "
                    f"NumPy, and jnp.where in place of `if`. JAX says: {str(error).splitlines()[0]}"
                ) from None
        if not untried:
            return
    for name in untried.keys() & lacking.keys():
        try:
            known_name(lacking[name], sorted(known), "diagnostic")
        except InputError as error:
            raise InputError(
                f"The metric {name!r} cannot be measured for any policy. {error}"
            ) from None


def rehearse(source: Source, job: Job, has_beliefs: bool) -> None:
    """Check the start, the believed models and the metrics."""
    settings = job.settings
    initial_law(settings.initial, spec_of(source.sample), None, settings.arms)
    if not (has_beliefs or settings.metrics):
        return
    (first,) = source.take(range(1))()
    entry = first if isinstance(first.bandit, Model) else Entry("", source.sample)
    solved, _, own = solved_batch([entry], settings)
    _check_metrics(solved, job, own)

"""Simulate one part of a sweep, whose instances may differ in size."""

from collections import defaultdict

import numpy as np

from jaxrb.engine.start import with_start
from jaxrb.model.base import Model, fields_of, spec_of, stacked
from jaxrb.model.errors import InputError
from jaxrb.model.fields import Role
from jaxrb.policies.protocol import Policy
from jaxrb.results.precision import pilot
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, evaluate, share_of_progress
from jaxrb.solvers.cautions import assumption_by_type
from jaxrb.solvers.lp import relax
from jaxrb.sweep import folder as layout
from jaxrb.sweep.sources import Entry, digests

# This maps the arrays that only some parts have to the fields of `Result` that they become.
EXTRAS = {
    "steps": "steps",
    "controls": "_controls",
    "floor": "_floor",
    "bounds": "_bounds",
    "widening": "_widening",
}


def _kind(model: Model) -> tuple[object, ...]:
    """Return a key that is equal for the instances that can be stacked into one batch."""
    shapes = tuple(map(np.shape, fields_of(model, Role.ARRAY).values()))
    settings = tuple(fields_of(model, Role.SETTING, Role.MEANING).values())
    return shapes, settings, model.states, model.objective


def run_part(
    entries: list[Entry],
    policies: dict[str, Policy],
    settings: Settings,
    measured: str,
    progress: Progress | None,
) -> layout.PartData:
    """Simulate a part, and return the header and the arrays of its file."""
    shape = (len(policies), len(entries), len(settings.arms))
    means = np.full((*shape, settings.replications, len(pilot(settings).batches)), np.nan)
    status = np.empty(shape, object)
    extras: dict[str, np.ndarray] = (
        {"steps": np.zeros(shape, int)} if settings.precision or settings.episode else {}
    )
    if settings.reduce_variance:
        extras |= {"controls": means.copy(), "floor": np.full(shape, np.nan)}
    bound = np.full(len(entries), np.nan)
    holds = np.zeros(len(entries), bool)
    bounds = np.full(shape, np.nan)
    widenings = np.zeros(shape)
    alike: dict[tuple[object, ...], dict[int, Model]] = defaultdict(dict)
    for row, (_, model) in enumerate(entries):
        if not isinstance(model, Model):
            status[:, row] = model
        elif model.objective.measure != measured:
            status[:, row] = (
                f"its reward is {model.objective.measure}, and that of the sweep's first instance {measured}"
            )
        else:
            alike[_kind(model)][row] = model

    for done, members in enumerate(alike.values()):
        rows = list(members)
        batch = stacked(list(members.values()))
        try:
            batch = with_start(batch, settings.initial, settings.arms)
            lp = relax(spec_of(batch))
            own = settings.suited_to(spec_of(batch)) if batch.length else settings
        except InputError as error:
            status[:, rows] = str(error)
            continue
        bound[rows] = lp.value
        holds[rows] = assumption_by_type(spec_of(batch), lp.solution).all(-1)
        bounds[:, rows] = lp.value[:, None]
        for p, (name, policy) in enumerate(policies.items()):
            share = share_of_progress(
                progress, done * len(policies) + p, len(alike) * len(policies)
            )
            try:
                (result,) = evaluate(batch, lp, {name: policy}, own, share)
                means[p, rows] = result.batch_means
                status[p, rows] = result.status
                bounds[:, rows] = result.bounds
                bound[rows] = result.upper_bound
                if result._widening is not None:
                    widenings[p, rows] = result._widening
                for extra, array in extras.items():
                    array[p, rows] = getattr(result, EXTRAS[extra])
            # An order or a start may name a state that these instances lack, for example.
            except InputError as error:
                status[p, rows] = str(error)

    if (abs(bounds - bound[:, None]) > 0).any():
        extras["bounds"] = bounds
    if widenings.any():
        extras["widening"] = widenings
    statuses, codes = np.unique(status, return_inverse=True)
    header = {
        "names": [name for name, _ in entries],
        "statuses": statuses.tolist(),
        **digests(entries),
    }
    return header, {
        "upper_bound": bound,
        "assumption_holds": holds,
        "batch_means": means,
        "status": codes.reshape(shape),
        **extras,
    }

"""Simulating one part of a sweep, whose instances may differ in size."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxrb.model.bandit import Bandit, stacked
from jaxrb.model.errors import InputError
from jaxrb.policies.protocol import Policy
from jaxrb.relaxation.lp import assumption_holds, relax
from jaxrb.simulation.evaluation import Progress, evaluate, part_of
from jaxrb.simulation.precision import pilot
from jaxrb.simulation.settings import Settings
from jaxrb.sweep import folder as layout
from jaxrb.sweep.sources import Entry, digest

# The arrays of a part that only some settings need, and the fields of `Result` that they are.
EXTRAS = {"steps": "steps", "controls": "_controls", "floor": "_floor"}


def run_part(
    entries: list[Entry], policies: dict[str, Policy], settings: Settings, progress: Progress | None
) -> layout.PartData:
    shape = (len(policies), len(entries), len(settings.arms))
    means = np.full((*shape, settings.replications, len(pilot(settings).batches)), np.nan)
    status = np.empty(shape, object)
    extras: dict[str, np.ndarray] = {"steps": np.zeros(shape, int)} if settings.precision else {}
    if settings.reduce_variance:
        extras |= {"controls": means.copy(), "floor": np.full(shape, np.nan)}
    bound = np.full(len(entries), np.nan)
    holds = np.zeros(len(entries), bool)
    alike: dict[tuple[Any, ...], dict[int, Bandit]] = defaultdict(dict)
    for row, (_, bandit) in enumerate(entries):
        if isinstance(bandit, Bandit):
            alike[bandit.num_states, bandit.budget, bandit.states][row] = bandit
        else:
            status[:, row] = bandit

    for done, members in enumerate(alike.values()):
        rows = list(members)
        batch = stacked(list(members.values()))
        lp = relax(batch)
        bound[rows], holds[rows] = lp.value, assumption_holds(lp)
        for p, (name, policy) in enumerate(policies.items()):
            share = part_of(progress, done * len(policies) + p, len(alike) * len(policies))
            try:
                (result,) = evaluate(batch, lp, {name: policy}, settings, share)
                means[p, rows], status[p, rows] = result.batch_means, result.status
                for extra, array in extras.items():
                    array[p, rows] = getattr(result, EXTRAS[extra])
            except InputError as error:  # such as an order or a start that names no state of these
                status[p, rows] = str(error)

    statuses, codes = np.unique(status, return_inverse=True)
    header = {
        "names": [name for name, _ in entries],
        "statuses": statuses.tolist(),
        "sha256": digest(entries),
    }
    return header, {
        "upper_bound": bound,
        "assumption_holds": holds,
        "batch_means": means,
        "status": codes.reshape(shape),
        **extras,
    }

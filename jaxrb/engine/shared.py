"""Carry what all the arms of a run share from step to step, and make each step's `Context` of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrb.engine.assembly import Run
from jaxrb.engine.signal import first_history, next_history
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import Context, context_at
from jaxrb.sampling import noise


class Shared(NamedTuple):
    """A signal's history and what is left of the total budgets. Each is None if the model has none."""

    history: Int[HostOrDevice, "..."] | None
    left: Float[HostOrDevice, "... K"] | None

    @classmethod
    def first(cls, run: Run) -> "Shared":
        """Return what one run begins with."""
        left = None
        if run.pace is not None:
            left = jnp.where(jnp.isnan(run.pace[0]), jnp.inf, run.quota.down.most[0])
        return cls(first_history(run.schedule), left)

    def context(self, run: Run, step: Integer) -> Context:
        return context_at(run.schedule, step, self.history)._replace(left=self.left)

    def after(self, run: Run, visits: Array, pair: noise.Words) -> "Shared":
        """Move on by a step, given its visits and its random words."""
        left = self.left
        if left is not None and run.costs is not None:
            spent = (visits.reshape(1, -1).astype(left.dtype) * run.costs).sum(1)
            left = jnp.maximum(left - spent, 0)
        return Shared(next_history(run.schedule, self.history, pair), left)

"""The small network of the learned policy, which scores the actions from the counts.

There are C places, U hidden units and K budgets. The O outputs score each place's actions against resting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.soft import Softly
from jaxrb.policies.allocation.soft_prices import BySoftPrices
from jaxrb.policies.protocol import Context
from jaxrb.policies.single_arm import FULL_PRECISION
from jaxrb.sampling.lanes import at_step

# An output of 1 moves the score of a split place by this many times the population's distance from the plan.
_REACH = 3.0


class Network(NamedTuple):
    """A network with one hidden layer. `centre` is the LP's share of the arms in each place, and is fixed."""

    centre: Float[HostOrDevice, "*B C"]
    hidden: Float[HostOrDevice, "*B C U"]
    hidden_bias: Float[HostOrDevice, "*B U"]
    output: Float[HostOrDevice, "*B U O"]
    output_bias: Float[HostOrDevice, "*B O"]

    def outputs(
        self, deviation: Float[Array, " C"], arms: Float[Array, ""], bias: Array | float = 0.0
    ) -> Float[Array, " O"]:
        """Apply the network to a deviation from the plan, with a further `bias` for the hidden units."""
        # Fluctuations are of order 1 at any N, and a start far away is still in range.
        features = jnp.arcsinh(jnp.sqrt(arms) * deviation)
        sums = jnp.dot(features, self.hidden, precision=FULL_PRECISION) + self.hidden_bias
        return (
            jnp.dot(jnp.tanh(sums + bias), self.output, precision=FULL_PRECISION) + self.output_bias
        )


class Extension(NamedTuple):
    """What the network further needs for a fleet, a horizon, a discount, phases or a range of N.

    There is a row for each row of the plan. Gradient descent changes only the last four fields.

    Attributes:
        path: The plan's share of the arms in each place, less the network's `centre`.
        planned: The scores that the plan gives.
        for_few_arms: What is added to those, once divided by the square root of N.
        is_split: 1 for the outputs of a place whose arms the plan splits among the actions, and else 0.
        prices: The plan's price of each budget's largest cost, in the units of the scores.
        sizes: The logarithms of the least and the greatest N of the training.
        signature: A few sums of the model's numbers, by which another model is noticed.
        step_hidden: Each step's bias of the hidden units.
        step_output: Each step's bias of the outputs.
        size_hidden: The change in the hidden units' bias for a unit of log sqrt N.
        size_output: The same for the outputs' bias.
    """

    path: Float[HostOrDevice, "*B H C"]
    planned: Float[HostOrDevice, "*B H O"]
    for_few_arms: Float[HostOrDevice, "*B H O"]
    is_split: Float[HostOrDevice, "*B H O"]
    prices: Float[HostOrDevice, "*B H K"]
    sizes: Float[HostOrDevice, "*B 2"]
    signature: Float[HostOrDevice, "*B sums"]
    step_hidden: Float[HostOrDevice, "*B H U"]
    step_output: Float[HostOrDevice, "*B H O"]
    size_hidden: Float[HostOrDevice, "*B U"]
    size_output: Float[HostOrDevice, "*B O"]


class Scorer(NamedTuple):
    """A network and, unless it is for identical arms in the long run at one N, its extension."""

    network: Network
    extension: Extension | None

    def row(self, spec: Spec, context: Context) -> Integer:
        """Return the row of the extension that holds in a context."""
        if self.extension is None:
            return 0
        return spec.layout.row(context.step, context.history, len(self.extension.planned))

    def scores(
        self, mass: Float[Array, " C"], arms: Float[Array, ""], row: Integer
    ) -> Float[Array, " O"]:
        """Score the actions, given the share of the arms that is in each place."""
        deviation = mass - jax.lax.stop_gradient(self.network.centre)
        if (trained := self.extension) is None:
            return self.network.outputs(deviation, arms)
        fixed = jax.lax.stop_gradient(trained)
        deviation -= at_step(fixed.path, row)
        size = (jnp.clip(jnp.log(arms), *fixed.sizes) - fixed.sizes.mean()) / 2
        bias = at_step(trained.step_hidden, row) + size * trained.size_hidden
        change = self.network.outputs(deviation, arms, bias)
        change += at_step(trained.step_output, row) + size * trained.size_output
        # Where the plan splits a place, the best correction is of order 1 / sqrt(N) (Yan, Wang and Ying).
        reach = jnp.minimum(_REACH * jnp.sqrt(1 / arms + (deviation**2).sum()), 1)
        change *= jnp.where(at_step(fixed.is_split, row) > 0, reach, 1)
        planned = at_step(fixed.planned, row) + at_step(fixed.for_few_arms, row) / jnp.sqrt(arms)
        return planned + change

    def ranking(
        self, spec: Spec, mass: Float[Array, " C"], arms: Float[Array, ""], context: Context
    ) -> Softly | BySoftPrices:
        """Return the scores in the form that shares out this model's budgets."""
        row = self.row(spec, context)
        spec = spec.stage(context.phase)
        scores = self.scores(mass, arms, row)
        if spec.budgets.counts_pulls:
            return Softly(scores, spec.budgets.all_exact)
        assert self.extension is not None
        gains = jnp.pad(scores.reshape(spec.num_places, -1), ((0, 0), (1, 0)))
        prices = at_step(jax.lax.stop_gradient(self.extension.prices), row)
        return BySoftPrices(spec.budgets, jnp.where(spec.allowed, gains, -jnp.inf), prices)

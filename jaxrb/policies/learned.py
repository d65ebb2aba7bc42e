"""The learned policy: a small network scores the states from the counts. It has no theorem."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxrb.files import storage
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError, warn
from jaxrb.policies.allocation.ranking import allocate
from jaxrb.policies.allocation.soft import Softly
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits
from jaxrb.policies.single_arm import FULL_PRECISION
from jaxrb.solvers.lp import Relaxation

VERSION = 1


class Network(NamedTuple):
    """A network with one hidden layer of H units. `centre` is the LP's mu*, and is not trained."""

    centre: Float[Array, "*B S"]
    hidden: Float[Array, "*B S H"]
    hidden_bias: Float[Array, "*B H"]
    output: Float[Array, "*B H S"]
    output_bias: Float[Array, "*B S"]

    def scores(
        self, distribution: Float[Array, " S"], arms: Float[Array, ""]
    ) -> Float[Array, " S"]:
        # Fluctuations are of order 1 at any N, and a start far away is still in range.
        features = jnp.arcsinh(jnp.sqrt(arms) * (distribution - jax.lax.stop_gradient(self.centre)))
        units = jnp.tanh(
            jnp.dot(features, self.hidden, precision=FULL_PRECISION) + self.hidden_bias
        )
        return jnp.dot(units, self.output, precision=FULL_PRECISION) + self.output_bias


@dataclasses.dataclass(frozen=True)
class ByNetwork(Policy):
    """Pulls a share of each state's arms that grows with the network's score for the state."""

    name = "learned"
    serves = ()
    traits = Traits(float64=False)

    def step(
        self, params: Network, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        arms = budget.arms.astype(float)
        scores = params.scores(state.population[0].astype(float) / arms, arms)
        return allocate(Softly(scores), state, budget, key), {}


@dataclasses.dataclass(frozen=True)
class Learned(ByNetwork):
    """A policy that `train` made for one instance, or for each instance of a batch.

    Attributes:
        arms: The N that it was trained for. It runs at any N, with a warning if that is far off.
        name: A name for tables. Change it with `dataclasses.replace` to compare several.

    Examples:
        >>> jaxrb.train(jaxrb.example("three-state"), arms=50, iterations=20).save("policy.npz")
        >>> jaxrb.Learned.load("policy.npz").arms
        50
    """

    # These fields are left out of comparisons, so that all trained policies share one compiled
    # program.
    _network: Network = dataclasses.field(compare=False, repr=False)
    arms: int = dataclasses.field(compare=False)
    name: str = dataclasses.field(default="learned", compare=False)

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if not self.arms / 10 <= arms <= self.arms * 10:
            message = f"The learned policy was trained for N={self.arms:,} and may do badly at N={arms:,}."
            warn(message)
        return self

    def prepare_batch(
        self, bandit: Model, lp: Relaxation
    ) -> tuple[Network, Shaped[np.ndarray, " B"]]:
        count = len(lp.value)
        trained, size = self._network.centre.shape
        if size != bandit.num_states or trained not in (1, count):
            raise InputError(
                f"The policy was trained for {trained} instance(s) of {size} states, "
                f"not {count} of {bandit.num_states}."
            )
        if not np.allclose(self._network.centre, lp.stationary, atol=1e-4):
            message = "The learned policy was trained on another model or budget; train it again."
            warn(message)
        return jax.tree.map(
            lambda x: np.broadcast_to(x, (count, *x.shape[1:])), self._network
        ), lp.status

    def save(self, path: storage.PathLike) -> None:
        """Write the policy.

        Args:
            path: An .npz file, which `load` reads in this release or any later one.
        """
        storage.write_record(
            path, "learned policy", VERSION, {"arms": self.arms}, self._network._asdict()
        )

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read a policy.

        Args:
            path: A file from `save`.

        Returns:
            The policy.

        Raises:
            InputError: If the file is damaged, or holds something else.
        """
        with storage.open_record(path, "learned policy", VERSION) as (header, arrays):
            network = Network._make(arrays[name] for name in Network._fields)
            count, size, units = (*network.hidden.shape, 0, 0, 0)[:3]
            shapes = [(size,), (size, units), (units,), (units, size), (size,)]
            for name, array, shape in zip(Network._fields, network, shapes, strict=True):
                if (
                    array.shape != (count, *shape)
                    or array.dtype.kind != "f"
                    or not np.isfinite(array).all()
                ):
                    raise InputError(f"it is damaged: {name} has the wrong shape or is not finite.")
            return cls(network, header["arms"])

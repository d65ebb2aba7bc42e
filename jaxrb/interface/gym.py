"""An `Environment` behind Gymnasium's interface."""

from typing import Any

import gymnasium
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrb.backends import refuse_if_forked
from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError, whole_number
from jaxrb.sampling.noise import as_key


@jax.jit
def _reset(environment: Any, words: Array) -> tuple[Array, Array]:
    key = as_key((words[0], words[1]))
    return environment.reset(key), environment.phase(key, 0)


@jax.jit
def _step(
    environment: Any, words: Array, counts: Array, scores: Array, time: Array, phase: Array
) -> tuple[Array, ...]:
    key = as_key((words[0], words[1]))
    pulls = environment.allocate(key, counts, scores, time, phase)
    next_phase = environment.phase(jax.random.fold_in(key, 1), time + 1, phase)
    return (*environment.step(key, counts, pulls, time, phase), pulls, next_phase)


class PopulationEnv(gymnasium.Env):
    """Ends an episode at the model's last step, or when forbidden actions make the budget impossible."""

    def __init__(
        self, environment: Any, action_shape: tuple[int, ...], max_steps: int | None
    ) -> None:
        self._length = environment.bandit.length
        self._phases = len(environment.bandit.phase_names or ())
        self._phase = 0
        observed = environment._spec.num_places + bool(self._length) + self._phases
        self.observation_space = gymnasium.spaces.Box(0, 1, (observed,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, action_shape, np.float32)
        # JAX is not started until `reset`, since AsyncVectorEnv builds one of these before it forks.
        self._environment = environment
        self._steps = 0
        self._max_steps = (
            np.inf if max_steps is None else whole_number("max_steps", max_steps, 1, 10**12)
        )
        self._counts: np.ndarray | None = None

    def _words(self) -> np.ndarray:
        return self.np_random.integers(2**32, size=2, dtype=np.uint32)

    def _observe(
        self, counts: HostOrDevice, phase: HostOrDevice, **info: object
    ) -> tuple[Float[np.ndarray, " S"], dict[str, object]]:
        self._counts = np.asarray(counts)
        self._phase = int(phase)
        shares = np.r_[
            self._counts.ravel() / self._counts.sum(),
            [self._steps / self._length] if self._length else [],
            np.arange(self._phases) == self._phase,
        ]
        return np.minimum(shares, 1).astype(np.float32), {"counts": self._counts.copy(), **info}

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[np.ndarray, dict[str, object]]:
        super().reset(seed=seed)
        refuse_if_forked()
        self._environment = jax.device_put(self._environment)
        self._steps = 0
        return self._observe(*_reset(self._environment, self._words()))

    def step(self, action: Numbers) -> tuple[np.ndarray, float, bool, bool, dict[str, object]]:
        if self._counts is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        scores = np.asarray(action, np.float32)
        if scores.shape != self.action_space.shape:
            raise InputError(
                f"An action is a score for each state, in shape {self.action_space.shape}."
            )
        if np.isnan(scores).any():
            raise InputError("The action has a score of NaN. Has the agent's training diverged?")
        counts, reward, pulls, phase = jax.device_get(
            _step(self._environment, self._words(), self._counts, scores, self._steps, self._phase)
        )
        self._steps += 1
        shares, info = self._observe(counts, phase, pulls=pulls.copy())
        return (
            shares,
            float(np.nan_to_num(reward)),
            bool(np.isnan(reward)) or self._steps >= (self._length or np.inf),
            self._steps >= self._max_steps,
            info,
        )

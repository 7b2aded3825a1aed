"""A plant gives one step's map, its noise and its cost, for each timing of the inputs."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._util import Array


class Stage(NamedTuple):
    """What a step costs."""

    weights: Array  # on the state and each value of the input, for each timing
    of_noise: float = 0.0  # what the step's own process noise costs before the step ends


@dataclass(frozen=True, eq=False)
class Plant:
    """x+ = A x + B u + w and y = C x + D u, for an input that stays the same for a whole step."""

    A: Array
    B: Array
    C: Array
    D: Array
    noise: Array  # the covariance of w

    @classmethod
    def measured(cls, A: Array, B: Array, noise: Array) -> Self:
        """The plant whose outputs are its state."""
        return cls(A, B, np.eye(len(A)), np.zeros_like(B), noise)

    def input_maps(self, starts: Array) -> Array:
        """For each timing, the map from the input's values in turn to the next state."""
        return self.B[None]

    def stage(self, weight: Array, starts: Array) -> Stage:
        """The cost of a step, for this weight on [x; u]."""
        return Stage(weight[None])

"""A plant with more gain and more delay, whose loop shows a margin of stability.

A constant delay commutes with the plant, so it may stand between the plant and its sampler. The
link then stays as it is, whatever its kind.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from .._util import Array
from .plant import Plant
from .timing import Timing


@dataclass(frozen=True, eq=False, kw_only=True)
class PerturbedPlant(Plant):
    """Its state is the plant's, and then the samples that are under way, the newest first."""

    plant: Plant
    gain: Array  # on each input
    sampled_at: float | None  # the share of a step at which the newest sample is taken, if delayed

    @classmethod
    def of(cls, plant: Plant, gain: Array | float, delay: float) -> Self:
        """The delay is in steps."""
        gain = np.broadcast_to(gain, plant.B.shape[1])
        (p, n), m, count = plant.C.shape, plant.B.shape[1], math.ceil(delay)
        A, C, D = block_diag(plant.A, np.eye(p * count, k=-p)), plant.C, gain * plant.D
        size, sampled_at = len(A), count - delay if count else None
        if sampled_at is not None:
            A[n : n + p, :n] = plant.C @ plant.moved(Timing.shared([0], m), sampled_at)[0, :, :n]
            C, D = np.eye(p, size, size - p), 0 * D
        unused = np.zeros((size, m))  # the input's maps depend on its timing
        into, seen = np.eye(size, n), block_diag(np.eye(n, size), np.diag(gain))
        noise = [into @ term @ seen for term in plant.multiplicative]
        return cls(
            A, unused, C, D, np.zeros_like(A), multiplicative=noise, plant=plant, gain=gain,
            sampled_at=sampled_at,
        )  # fmt: skip

    def input_maps(self, timing: Timing) -> Array:
        plant, n = self.plant, len(self.plant.A)
        maps = np.zeros((len(timing), len(self.A), timing.size))
        maps[:, :n] = plant.input_maps(timing)
        if self.sampled_at is not None:
            value = np.eye(timing.size)[timing.acting(self.sampled_at)]
            moved = plant.moved(timing, self.sampled_at)[..., n:]
            maps[:, n : n + len(plant.C)] = plant.C @ moved + plant.D @ value
        return maps * np.tile(self.gain, timing.values)

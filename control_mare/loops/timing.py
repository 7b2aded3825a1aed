"""When, within a step, each of a plant's inputs takes each of its values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._util import Array


@dataclass(frozen=True, eq=False)
class Timing:
    """A table of timings. In each, every input takes some values in turn, the first from 0 on.

    The values of a step form one vector: the first of each input, then the second, and so on.
    """

    starts: Array  # (timing, value, link), in shares of the step
    owners: Array  # for each input, the link whose packets time it

    @classmethod
    def shared(cls, starts: list[float], inputs: int) -> Self:
        """One timing, which is the same for all the inputs."""
        return cls(np.array(starts, dtype=float)[None, :, None], np.zeros(inputs, dtype=int))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def values(self) -> int:
        """How many each input takes."""
        return self.starts.shape[1]

    @property
    def size(self) -> int:
        return self.values * len(self.owners)

    def acting(self, moment: Array | float) -> Array:
        """Which entry of the vector acts on each input at this moment, as (timing, input)."""
        begun = (self.starts <= np.reshape(moment, (-1, 1, 1))).sum(axis=1)
        return (begun[:, self.owners] - 1) * len(self.owners) + np.arange(len(self.owners))

    @cached_property
    def at_the_sample(self) -> Array:
        return self.acting(0.0)

    def pieces(self, until: float = 1.0) -> Iterator[tuple[Array, Array]]:
        """For each stretch in which no input changes: its length, and what acts in it."""
        changes = np.sort(self.starts[:, 1:].reshape(len(self), -1), axis=1)
        moments = np.minimum(np.pad(changes, ((0, 0), (1, 0))), until)
        for moment, length in zip(moments.T, np.diff(moments, append=until).T, strict=True):
            if length.any():
                yield length, self.acting(moment)

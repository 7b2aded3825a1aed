"""Coordinates for the states and the inputs of a Riccati problem."""

from typing import NamedTuple, Self

import numpy as np

from .._util import Array
from ..linalg import Basis


class Frame(NamedTuple):
    """The coordinates z and v, with x = states z and u = inputs v."""

    states: Basis
    inputs: Basis

    @classmethod
    def identity(cls, n: int, m: int) -> Self:
        return cls(Basis(np.ones(n)), Basis(np.ones(m)))

    @property
    def inverse(self) -> Self:
        return type(self)(self.states.inverse, self.inputs.inverse)

    def then(self, other: Self) -> Self:
        return type(self)(self.states.then(other.states), self.inputs.then(other.inputs))

    def gain(self, K: Array) -> Array:
        return self.inputs.map(K, self.states)

    def step_map(self, M: Array) -> Array:
        """A map from [x; u] to the next state, such as [A B], in these coordinates."""
        x, u, n = self.states, self.inputs, M.shape[-2]
        return np.concatenate([x.map(M[..., :n], x), x.map(M[..., n:], u)], axis=-1)

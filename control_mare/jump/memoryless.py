"""The second-moment operator of a loop whose feedback passes through lossy links."""

from functools import cached_property, lru_cache

import numpy as np

from .._util import Array
from ..linalg import Coordinates, PositiveMap, Stein, factor_stein
from .loop import JumpLoop
from .random_matrix import RandomMatrix

TENSOR_INPUTS = 16  # up to here, forming T in an eigenbasis beats applying it


@lru_cache(maxsize=32)
def _coordinates(pattern: bytes, order: int) -> Coordinates:
    return Coordinates(np.frombuffer(pattern, dtype=bool).reshape(order, order))


class SecondMoment(JumpLoop):
    """L(Y) = Abar' Y Abar + K' (variance o B'YB) K, for losses with no memory.

    K is the mean applied gain, Abar = A - BK the mean loop, and ``variance`` the covariance of
    the arrivals divided by their means. L splits into a Stein equation and the feedback
    Z -> variance o B' stein(K'ZK) B, which acts on m-by-m matrices. Its radius is below r exactly
    when that of the Stein equation is, and that of the feedback is below 1.

    Multiplicative noise has the same form, with more columns in B and rows in K. Where Z would
    then have more entries than Y, the feedback acts on K'ZK instead.
    """

    def __init__(
        self,
        Abar: Array,
        B: Array,
        K: Array,
        variance: Array,
        careful: bool = False,
        stein: Stein | None = None,
    ) -> None:
        n, m = B.shape
        if m > n and (variance == variance[0, 0]).all():  # on one link only the product BK matters
            B, K, variance = np.eye(n), B @ K, variance[:n, :n]
        super().__init__(RandomMatrix(Abar, B, K, variance))
        self._B, self._K, self._variance, self._careful = B, K, variance, careful
        self._on_states = m > n and np.count_nonzero(variance) > n * n
        pattern = np.ones((n, n), dtype=bool) if self._on_states else variance != 0
        self._coordinates = _coordinates(pattern.tobytes(), len(pattern))
        self._given_stein = stein
        self._last_feedback: tuple[float, PositiveMap] | None = None

    @cached_property
    def _stein(self) -> Stein:
        return self._given_stein or factor_stein(self.F.mean, self._careful)

    @property
    def mean_loop_radius(self) -> float:
        """rho(Abar)^2, which is the radius of L if nothing is lost, and a lower bound on it."""
        return self._stein.radius

    def margin(self) -> float:
        """An estimate in [-1, 1], with no proof, that is positive if the loop is stable."""
        if not self.mean_loop_radius < 1:
            return -1.0
        return (1 - self.feedback().radius) / (1 + self.feedback().radius)

    def feedback(self, r: float = 1.0) -> PositiveMap:
        if self._last_feedback is None or self._last_feedback[0] != r:
            self._last_feedback = r, self._form_feedback(r)
        return self._last_feedback[1]

    def _form_feedback(self, r: float) -> PositiveMap:
        (n, m), coordinates, variance = self._B.shape, self._coordinates, self._variance
        if coordinates.size == 0:
            return PositiveMap(_coordinates(b"\x01", 1), np.zeros((1, 1)))
        has_tensor = m <= TENSOR_INPUTS and not self._on_states
        T = self._stein.coupling_tensor(self._B, self._K, r) if has_tensor else None
        if T is not None:
            a, b = coordinates.rows, coordinates.columns
            i, j = a[:, None], b[:, None]
            # A coordinate off the diagonal stands for two entries of Z.
            coupling_of_entries = T[a, i, b, j] + (a != b) * T[b, i, a, j]
            return PositiveMap(coordinates, variance[i, j] * coupling_of_entries)
        if self._on_states:
            feedback = PositiveMap(coordinates, lambda Z: self.F.spread(self._stein.solve(Z, r)))
        else:
            coupling = self._stein.coupling(self._B, self._K, r)
            feedback = PositiveMap(coordinates, lambda Z: variance * coupling(Z))
        small = coordinates.size <= 30 or coordinates.size * n * n <= 20_000
        return feedback.tabulated(n) if small else feedback

    def solve(
        self, W: Array, r: float = 1.0, rtol: float = 1e-9, *, variance_scale: float = 1.0
    ) -> Array:
        """Solve r Y = L(Y) + W, with the variance multiplied by ``variance_scale``."""
        if self._coordinates.size == 0:
            return self._stein.solve(W, r)
        if self._on_states:
            return self._stein.solve(self.feedback(r).resolve(W, variance_scale, rtol), r)

        def close(BYB: Array) -> Array:
            noise = variance_scale * self._variance * BYB
            return self.feedback(r).resolve(noise, variance_scale, rtol)

        return self._stein.solve_coupled(W, self._B, self._K, close, r)

"""The one-step regression of the next measurement on the state and the input."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import EPS, Array
from ..data import Record
from .least_squares import (
    BLOCKS,
    RANK_TOLERANCE,
    Improvement,
    combine,
    compress,
    improvement,
    lengths,
    regress,
    size_weights,
    triangle,
    unexplained,
)


class Columns(NamedTuple):
    """The variables of the regression, as columns of a factor."""

    one: Array
    base: Array  # the constant again if an offset is fitted, and otherwise empty
    before: Array  # the previous sample, where there is one
    x: Array
    u: Array
    target: Array

    @property
    def regressors(self) -> Array:
        return np.hstack([self.base, self.x, self.u])


class Regression:
    """A record, measured from its operating point and compressed block by block.

    With ``weighted``, large samples count less, as they must if the noise grows with them.
    """

    def __init__(self, record: Record, weighted: bool = False) -> None:
        record = record.expected()
        self.fits_offset, self.weighted = record.offset is None, weighted
        self.centre = np.nanmean(record.table, axis=0) if record.offset is None else record.offset
        self.record = (
            replace(record, table=record.table - self.centre) if self.centre.any() else record
        )
        self.n, self.m, self.p = len(record.state_labels), len(record.input_labels), record.measured
        self.rows = self.record.transitions()
        self.blocks = np.array_split(self.rows, min(BLOCKS, len(self.rows)))
        self.weights = np.ones(len(record.table))  # the factor on each sample's equation
        if weighted:
            self.weights[self.rows] = size_weights(self.record.table[self.rows])

        # Instruments need the previous sample, so each episode's first transition is kept apart.
        follows = (self.record.positions > 0) & (record.lags is None)
        self.consecutive_pairs = int(follows[self.rows].sum())
        alone = np.array([compress(b[~follows[b]], self._sample) for b in self.blocks])
        self._factors, self._paired_factors = alone, alone[:, :0]
        if self.consecutive_pairs:
            self._paired_factors = np.array(
                [compress(b[follows[b]], self._sample_with_previous) for b in self.blocks]
            )
            current = np.delete(self._paired_factors, np.s_[1 : 1 + self.n + self.m], axis=2)
            self._factors = triangle(np.concatenate([alone, current], axis=1))
        self.all = self.columns()

    def _sample(self, rows: Array) -> Array:
        record = self.record
        parts = record.states(rows), record.inputs(rows), record.table[rows + 1, : self.p]
        return np.hstack([np.ones((len(rows), 1)), *parts]) * self.weights[rows, None]

    def _sample_with_previous(self, rows: Array) -> Array:
        samples = self.record.table.take(rows[:, None] + [-1, 0, 1], axis=0)
        width = 2 * (self.n + self.m) + self.p
        flat = samples.reshape(len(rows), 3 * (self.n + self.m))
        return np.hstack([np.ones((len(rows), 1)), flat[:, :width]]) * self.weights[rows, None]

    def _split(self, factor: Array) -> Columns:
        cuts = np.cumsum([1, factor.shape[1] - 1 - self.n - self.m - self.p, self.n, self.m])
        one, *rest = np.split(factor, cuts, axis=1)
        return Columns(one, one[:, : self.fits_offset], *rest)

    def columns(self, blocks: slice | Array = slice(None)) -> Columns:
        """The transitions in these blocks."""
        return self._split(combine(self._factors[blocks]))

    def with_previous(self, blocks: slice | Array = slice(None)) -> Columns:
        """The transitions in these blocks that have a previous sample."""
        return self._split(combine(self._paired_factors[blocks]))

    @cached_property
    def all_with_previous(self) -> Columns:
        return self.with_previous()

    @property
    def spare_samples(self) -> int:
        """The samples beyond those that the coefficients take."""
        return len(self.rows) - self.fits_offset - len(self.basis[1]) - self.m

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """Matrices with x = lift @ z and z = project @ x, where z is white and spans the data.

        With more lags than a noise-free plant needs, z is shorter than x.
        """
        size = lengths(self.all.x)
        _, values, rows = np.linalg.svd(unexplained(self.all.x, self.all.base) / size)
        rank = int(np.sum(values > RANK_TOLERANCE))
        spread = values[:rank, None] / len(self.rows) ** 0.5
        return (rows[:rank] * spread * size).T, rows[:rank] / spread / size

    @cached_property
    def projector(self) -> Array:
        lift, project = self.basis
        return np.eye(self.n) if len(project) == self.n else lift @ project

    @property
    def exact(self) -> bool:
        """Whether a linear model fits to rounding error, with samples to spare."""
        return self.spare_samples > 0 and not self.noisy.any()

    @cached_property
    def noisy(self) -> Array:
        """Flags for the measured signals whose error is more than rounding."""
        residual = unexplained(self.all.target, self.all.regressors)
        # The size of the terms, not of their sum, sets the rounding error.
        terms = lengths(self.all.regressors) @ np.abs(regress(self.all.target, self.all.regressors))
        centre = np.abs(self.centre[: self.p]) * len(self.rows) ** 0.5
        allowed = 1e-13 * (lengths(self.all.target) + terms + centre)
        return ~(np.linalg.norm(residual, axis=0) <= allowed)

    @cached_property
    def precision(self) -> float:
        """The relative error that rounding leaves in the coefficients."""
        regressors = self.all.regressors
        values = np.linalg.svd(regressors / lengths(regressors), compute_uv=False)
        rank = self.fits_offset + len(self.basis[1]) + self.m
        return float(30 * EPS * values[0] / values[rank - 1])

    @cached_property
    def sensor_noise_test(self) -> Improvement:
        """What the previous sample adds to the prediction. Sensor noise makes it help."""
        if not self.consecutive_pairs or self.exact:
            return Improvement(1.0, np.zeros(self.p), np.zeros(self.p))
        paired = self.all_with_previous
        return improvement(paired.target, paired.regressors, paired.before, self.consecutive_pairs)

    def instrumented(self, paired: Columns) -> Columns:
        """The columns projected on the instruments, which leaves some rows of the factor.

        The instruments are the previous sample, and the part of u that neither it nor x predicts.
        """
        x_row = 1 + self.n + self.m
        rows = np.r_[:x_row, x_row + self.n : x_row + self.n + self.m]
        return Columns(*(part[rows] for part in paired))

    def coefficients(self, instruments: bool, blocks: slice | Array = slice(None)) -> Array:
        """The fit, as (target, regressor), from these blocks."""
        data = (
            self.instrumented(self.with_previous(blocks)) if instruments else self.columns(blocks)
        )
        project, skip = self.basis[1], int(self.fits_offset)
        if len(project) == self.n:
            return regress(data.target, data.regressors).T
        fit = regress(data.target, np.hstack([data.base, data.x @ project.T, data.u])).T
        return np.hstack([fit[:, :skip], fit[:, skip : -self.m] @ project, fit[:, -self.m :]])

    def model(self, coefficients: Array) -> tuple[Array, Array]:
        """A and B. Only the rows of the newest measurement are fitted; the rest shift."""
        AB = self.shift.copy()
        AB[: self.p] = coefficients[:, self.fits_offset :]
        return AB[:, : self.n] @ self.projector, AB[:, self.n :]

    @cached_property
    def shift(self) -> Array:
        """The map from [x; u] to the next state, with zeros for the new measurement."""
        n, m, p = self.n, self.m, self.p
        outputs, shift = p * self.record.depth, np.zeros((n, n + m))
        shift[p:outputs, : outputs - p] = np.eye(outputs - p)
        if outputs < n:
            shift[outputs : outputs + m, n:] = np.eye(m)
            shift[outputs + m :, outputs : n - m] = np.eye(n - m - outputs)
        return shift

    def equilibrium(self, coefficients: Array) -> Array:
        """The fitted model's equilibrium nearest the centre, as a deviation from that."""
        p, m = self.p, self.m
        if not self.fits_offset:
            return np.zeros(p + m)
        units = np.diag(np.concatenate([lengths(self.all.target), lengths(self.all.u)]))
        steady = np.array([[*self.record.as_state(row), *row[p:]] for row in units]).T
        imbalance = (units[:p] - coefficients[:, 1:] @ steady) / units.diagonal()[:p, None]
        return units @ np.linalg.lstsq(imbalance, coefficients[:, 0] / units.diagonal()[:p])[0]

"""The one-step regression of the next measurement on the state and the input."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._util import EPS, Array, DataError
from ..data import TrajectoryData
from .least_squares import BLOCKS, RANK_TOLERANCE, compress, lengths, regress, unexplained

_MOST_LAGGED = 1200  # the time grows as the cube, and this many take about a quarter of an hour
_LARGEST = 1e150  # of a signal, so that its square is in range
_MOST_MEMORY = 10  # older samples, which is as far as a filter of the noise usually reaches
_WIDEST_MEMORY = 24  # in numbers, since the work grows with the square of this
_SAMPLES = 10  # for each of those numbers; with fewer, instruments fit the noise too
_STRETCHES = 10  # in which a test reads a long log

Past = Callable[[Array], Array]  # from rows to the older signals that serve as their instruments


class Columns(NamedTuple):
    """The variables of the regression, as columns of samples or of their factor."""

    one: Array
    base: Array  # the constant again if an offset is fitted, and otherwise empty
    past: Array  # older signals, where they are asked for
    x: Array
    u: Array
    target: Array

    @property
    def regressors(self) -> Array:
        return np.hstack([self.base, self.x, self.u])


class Regression:
    """A record, measured from its operating point and compressed block by block."""

    def __init__(self, record: TrajectoryData, weights: Array | None = None) -> None:
        """``weights`` is a column with a factor on the equation of each sample."""
        self.n, self.m = len(record.state_labels), len(record.input_labels)
        self.p, self.depth, table = record._measured, record._depth, record._table
        self.given, self.weights, self.fits_offset = record, weights, record._offset is None
        self.names = record._measured_labels + record.input_labels
        self._require_usable()
        if record._rates is not None:  # least squares may take the mean effect of a command
            table = table * np.r_[[1] * self.p, record._rates]
        self.centre = np.nanmean(table, axis=0) if record._offset is None else record._offset
        self.record = record._with(table=table - self.centre if self.centre.any() else table)
        self.rows = self.record._transitions()
        self.blocks = np.array_split(self.rows, min(BLOCKS, len(self.rows)))
        self.factors = self.compressed()
        self.all = self.split(compress(np.concatenate(self.factors)))
        self.units = lengths(self.all.x), lengths(self.all.u)

    def _require_usable(self) -> None:
        record, needed = self.given, self.n + self.m + self.fits_offset
        if record.lags and self.n > _MOST_LAGGED:
            raise DataError(
                f"lags must give a state of at most {_MOST_LAGGED} entries; got {self.n}. Use "
                "fewer, and for a slow plant keep only every few samples"
            )
        if len(record) < needed:
            raise DataError(
                f"too few samples: {self.n} states and {self.m} inputs need at least {needed} "
                f"transitions; got {len(record)}. Record more, or use fewer states or lags"
            )
        sizes = np.nanmax(np.abs(record._table), axis=0)
        sizes = sizes if record._offset is None else np.maximum(sizes, np.abs(record._offset))
        if (extreme := (sizes > _LARGEST) | ((sizes > 0) & (sizes < 1 / _LARGEST))).any():
            raise DataError(
                f"the signal {named(self.names, extreme)} must peak between {1 / _LARGEST:g} and "
                f"{_LARGEST:g}, to be squared; got {sizes[extreme][0]:g}. Change its units"
            )

    def samples(self, rows: Array, past: Past | None = None) -> Columns:
        return self.split(self._columns(rows, past))

    def compressed(self, past: Past | None = None) -> Array:
        """A factor for each block, to be `split`."""
        return np.array([compress(self._columns(rows, past)) for rows in self.blocks])

    def _columns(self, rows: Array, past: Past | None) -> Array:
        record, older = self.record, [past(rows)] if past else []
        parts = record._states(rows), record._inputs(rows), record._table[rows + 1, : self.p]
        columns = np.hstack([np.ones((len(rows), 1)), *older, *parts])
        return columns if self.weights is None else columns * self.weights[rows]

    def split(self, columns: Array) -> Columns:
        cuts = np.cumsum([1, columns.shape[1] - 1 - self.n - self.m - self.p, self.n, self.m])
        one, *rest = np.split(columns, cuts, axis=1)
        return Columns(one, one[:, : self.fits_offset], *rest)

    def some_rows(self, most: int) -> Array:
        """So many transitions at most, in stretches that are spread over the log."""
        if len(self.rows) <= most:
            return self.rows
        parts = np.array_split(self.rows, _STRETCHES)
        return np.concatenate([part[: most // _STRETCHES] for part in parts])

    def older(self, rows: Array, lag: int | np.integer, table: Array | None = None) -> Array:
        """The samples so many steps back, and zero before the start of an episode."""
        table, known = self.record._table if table is None else table, self.record._positions[rows]
        return np.where(known[:, None] >= lag, table[np.maximum(rows - lag, 0)], 0.0)

    def past(self, rows: Array) -> Array:
        """The samples just before those of the state, from the newest to the oldest."""
        return np.hstack([self.older(rows, self.depth + k) for k in range(self.memory)])

    @cached_property
    def ages(self) -> Array:
        """How many transitions precede each one in its episode."""
        return self.record._positions[self.rows] - self.depth + 1

    @cached_property
    def memory(self) -> int:
        """How many older samples the log can afford as instruments."""
        numbers = min(len(self.rows) // _SAMPLES, _WIDEST_MEMORY)
        affordable = min(numbers // (self.p + self.m), np.median(self.ages))
        return int(np.clip(affordable, 1, _MOST_MEMORY))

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

    def plant(self, coefficients: Array) -> Array:
        """[A B], or a stack of them. The newest measurement is fitted, and the rest shift."""
        plant = np.tile(self.shift, (*coefficients.shape[:-2], 1, 1))
        plant[..., : self.p, :] = coefficients[..., self.fits_offset :]
        plant[..., : self.n] = plant[..., : self.n] @ self.projector
        return plant

    @cached_property
    def shift(self) -> Array:
        """The map from [x; u] to the next state, with zeros for the new measurement."""
        outputs = self.p * self.depth
        older = block_diag(np.eye(outputs, k=-self.p), np.eye(self.n - outputs, k=-self.m))
        return np.hstack([older, np.eye(self.n, self.m, k=-outputs)])

    def equilibrium(self, coefficients: Array, near: Array | float = 0.0) -> Array:
        """The fitted model's equilibrium nearest a point. Both are deviations from the centre."""
        p, point = self.p, np.zeros(self.p + self.m) + near
        if not self.fits_offset:
            return point
        units = np.concatenate([lengths(self.all.target), lengths(self.all.u)])
        # At rest, every sample in the state equals the point, and so does the input.
        y, u = np.split(np.eye(len(units)), [p])
        steady = np.vstack([y] * self.depth + [u] * self.depth)
        imbalance = (np.eye(p, len(units)) - coefficients[:, 1:] @ steady) / units[:p, None]
        left = coefficients[:, 0] / units[:p] - imbalance @ point
        return np.asarray(point + units * np.linalg.lstsq(imbalance * units, left)[0])


def named(labels: list[str], flags: Array) -> str:
    return " and ".join(repr(label) for label, flag in zip(labels, flags, strict=True) if flag)

"""Figures that say how good the data and the fit are."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._util import Array, Summarized, double_precision, plotting
from ..linalg import spectral_radius
from .excitation import excitation
from .fit import Fit
from .least_squares import lengths, unexplained
from .noise import noise_sources
from .residuals import Residuals
from .validation_plot import plot_validation

LOST_COMMAND = "the design assumes that a lost command leaves u0 applied, and not 0"

_SIMULATED = 3000  # the most held-out transitions to simulate
_TRAINING = 0.7  # the share of the log that the simulated model is fitted to


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Summarized):
    """See `QLearnResult.diagnostics`."""

    samples: int
    excitation: Array
    prediction_fit: Array
    simulation_fit: Array
    noise_std: Array
    sensor_std: Array | None
    process_std: Array | None
    offset: tuple[Array, Array]
    warnings: tuple[str, ...]
    _fit: Fit

    def plot(
        self,
        *fmt: str,
        ax: Any = None,
        label: str | None = None,
        title: str | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Plot the held-out simulation against the log, and the checks on the fit's errors.

        There is a panel for each measured signal. Two more show how the errors correlate with older
        inputs and with older errors: points outside the grey band mean a delay or coloured noise.
        """
        style = plotting.line_style(fmt, kwargs)
        with double_precision("check the fit"):
            residuals, held_out = Residuals(self._fit), _held_out(self._fit)
            checks = {"inputs": residuals.with_inputs, "errors": residuals.with_errors}
        return plot_validation(
            residuals.record, checks, *held_out, self.simulation_fit, ax, label, title, style
        )

    def _summary(self) -> list[str]:
        record = self._fit.regression.record
        measured, inputs = record.measured_labels, record.input_labels
        rows = [
            ("excitation", inputs, self.excitation, ".1%"),
            ("held-out fit, one step", measured, self.prediction_fit, ".1%"),
            ("held-out fit, simulation", measured, self.simulation_fit, ".1%"),
            ("noise std, one step", measured, self.noise_std, ".3g"),
            ("noise std, sensor", measured, self.sensor_std, ".3g"),
            ("noise std, process", measured, self.process_std, ".3g"),
        ]
        if (point := np.concatenate(self.offset)).any():
            rows.append(("operating point", measured + inputs, point, ".5g"))
        lines = [f"Diagnostics of {self.samples} transitions"]
        for title, labels, values, style in rows:
            if values is not None:
                cells = (f"{name}: {v:{style}}" for name, v in zip(labels, values, strict=True))
                lines.append(f"{title:26}{', '.join(cells)}")
        if self.offset[1].any():
            lines.append(LOST_COMMAND)
        return lines + [f"warning: {message}" for message in self.warnings]


def diagnose(fit: Fit, warnings: tuple[str, ...]) -> Diagnostics:
    regression = fit.regression
    covariance, sensor, process = noise_sources(fit)
    # The two sources cannot be told apart with lags, or where no transition follows another.
    sources = np.sqrt([sensor, process.diagonal().clip(min=0)])
    sensor_std, process_std = sources if regression.consecutive_pairs else (None, None)
    point = fit.operating_point
    return Diagnostics(
        len(regression.rows),
        excitation(regression),
        _prediction_fit(fit),
        _simulation_fit(fit),
        np.sqrt(covariance.diagonal()),
        sensor_std,
        process_std,
        (point[: regression.p], point[regression.p :]),
        warnings,
        fit,
    )


def _prediction_fit(fit: Fit) -> Array:
    """1 - |error| / |deviation from the mean|, with each block predicted from the others."""
    regression, errors = fit.regression, []
    for block, coefficients in enumerate(fit.replicates):
        held_out = regression.columns(slice(block, block + 1))
        errors.append(held_out.target - held_out.regressors @ coefficients.T)
    spread = lengths(unexplained(regression.all.target, regression.all.one))
    return 1 - np.linalg.norm(np.concatenate(errors), axis=0) / spread


def _simulation_fit(fit: Fit) -> Array:
    """The model's score on the end of the log, simulated from its inputs alone."""
    actual, simulated = _held_out(fit)
    return 1 - np.linalg.norm(simulated - actual, axis=0) / lengths(actual - actual.mean(axis=0))


def _held_out(fit: Fit) -> tuple[Array, Array]:
    """The measurements at the end of the log, and their simulation by a fit to the rest."""
    regression, record, p = fit.regression, fit.regression.record, fit.regression.p
    split = max(1, int(_TRAINING * len(regression.blocks)))
    coefficients = regression.coefficients(fit.instruments, slice(split))
    A, B = regression.model(coefficients)
    rows = np.concatenate(regression.blocks[split:])[:_SIMULATED]
    drive = record.inputs(rows) @ B.T
    if regression.fits_offset:
        drive[:, :p] += coefficients[:, 0]
    horizon = _horizon(fit, A)
    logged, simulated, age = record.states(rows), np.empty((len(rows), p)), 0
    x = logged[0]
    for i, row in enumerate(rows):
        if age == horizon or row != rows[i - 1] + 1:
            x, age = logged[i], 0
        x, age = A @ x + drive[i], age + 1
        simulated[i] = x[:p]
    return record.table[rows + 1, :p] + regression.centre[:p], simulated + regression.centre[:p]


def _horizon(fit: Fit, A: Array) -> int:
    """The steps after which a simulation starts afresh, as it has magnified the noise fivefold."""
    if fit.regression.record.lags is not None:  # errors in a history cancel, so norms mislead
        return max(1, int(np.log(5) / np.log(max(spectral_radius(A), 1 + 1e-9))))
    size = lengths(fit.regression.all.x)
    power, steps = A * size / size[:, None], 1
    while steps < _SIMULATED and np.linalg.norm(power := power @ power, 2) < 5:
        steps *= 2
    return steps

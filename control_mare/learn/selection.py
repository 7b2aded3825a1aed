"""The model that a log supports, or the reason why none will do.

1. Leave out copies, stale samples and spikes.
2. Take the first set of instruments that Sargan's test does not reject.
3. Allow for commands that were lost, and for noise that grows with the signals.
4. Wherever another model fits better, check that it gives the gain about the same cost.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._util import Array, DataError, double_precision
from ..data import TrajectoryData
from ..links import Channel
from ..solve import Problem, solve
from ..stabilizability import OuterModes
from .cleaning import clean
from .experiment import (
    SIGNIFICANCE,
    delay,
    require_excitation,
    require_sound_experiment,
    rounding_doubts,
)
from .fit import Fit, generic_rates
from .losses import unlogged_rates
from .regression import Regression
from .residuals import Residuals
from .rivals import Pose, Rival, halves, longer_memory, most_sensor_noise
from .variance import Variance, learn_variance

ALLOWS_FOR = {
    "pairs": "white process noise",
    "iv": "white process and sensor noise",
    "inputs": "noise of any colour",
    "moments": "noise that grows with the state or the input",
}
# The p-values at which Sargan's test rejects. A needless "iv" costs little, so "pairs" goes sooner.
_LEVELS = {"pairs": 1e-2, "iv": 1e-3, "inputs": 1e-3}
_GROWTH_LEVEL = 1e-3  # the p-value at which the noise is taken to grow
_MATTERS = 0.01  # a smaller rise in the cost is not worth learning the growth for
_BEARABLE = 0.05  # a larger one is refused, where the growth cannot be learned
_OPEN = 0.05  # by how much data may leave gamma_c open


class Model(NamedTuple):
    fit: Fit
    variance: Variance | None = None  # if the noise grows
    rivals: tuple[Rival, ...] = ()
    rejected: bool = False  # the data contradict it, so its covariance means little
    guarded: bool = False  # it was chosen for want of any sign of sensor noise
    notes: tuple[str, ...] = ()  # what was done about the faults of the log
    doubts: tuple[str, ...] = ()  # about an estimator that the caller named
    advised: str = "pairs"  # the estimator that the default takes in place of that one

    @property
    def estimator(self) -> str:
        return "moments" if self.variance else self.fit.estimator

    def steps(self) -> Array:
        """[A B] and then each term of the noise: for the estimate, and then for its replicates."""
        fit = self.fit
        plants = np.concatenate([[fit.plant], fit.regression.plant(fit.replicates)])[:, None]
        return np.concatenate([plants, self.variance.terms], axis=1) if self.variance else plants


def default_model(record: TrajectoryData, pose: Pose) -> Model:
    """Raises DataError, with the cause and the remedy, if no model fits."""
    regression, notes = clean(record)
    require_excitation(regression)
    try:
        return _choose(regression, pose, notes)
    except DataError as error:
        raise refusal(str(error), "pairs") from None


def learned_modes(record: TrajectoryData) -> tuple[OuterModes, list[str]]:
    """Those of the default model, if all the plants that fit the data have about its gamma_c."""
    with double_precision("learn from these data"):
        model = default_model(record, _neutral_problem)
        fit, weights = model.fit, _neutral_problem(model.fit)
        doubts = rounding_doubts(fit, weights.Q, weights.R)
        rates = np.r_[fit.gamma_c_interval(0.95), [generic_rates(r.plant) for r in model.rivals]]
        if (width := np.abs(rates - fit.gamma_c.value).max()) > _OPEN:
            raise refusal(
                f"the data leave gamma_c open, from {rates.min():.3g} to {rates.max():.3g}. Record "
                f"about {2 * (width / _OPEN) ** 2:.0f} times as much, or explore more strongly",
                model.estimator,
            )
        return fit.modes, doubts


def _neutral_problem(fit: Fit) -> Problem:
    """A design by which to compare models where the caller has none: each signal counts alike."""
    regression, (x, u) = fit.regression, fit.regression.units
    seen, link = (regression.projector / x[:, None])[: regression.p], Channel.bernoulli(1.0, len(u))
    return Problem(fit.A, fit.B, seen.T @ seen, np.diag(u**-2), np.zeros_like(fit.B), link)


def refusal(cause: str, estimator: str) -> DataError:
    """An error that ends by naming the way to the plain answer."""
    plain = f". For the plain fit, which may not be safe, give mare_qlearn estimator={estimator!r}"
    return DataError(cause if "estimator=" in cause else cause + plain)


def named_model(record: TrajectoryData, estimator: str, pose: Pose) -> Model:
    """This estimator's model of the whole log, with the default's findings as doubts."""
    cleaned, notes = clean(record)
    regression = cleaned if cleaned.given is record else Regression(record)
    require_excitation(regression)
    try:
        default, doubts = _choose(cleaned, pose, notes, estimator), []
    except DataError as error:
        default, doubts = Model(Fit(regression), notes=notes), [str(error)]
    doubts += [f"this estimator may be biased: the default {note}" for note in default.notes]

    variance = learn_variance(regression) if estimator == "moments" else None
    instruments = estimator if estimator in _LEVELS else "pairs"
    fit, advised = variance.fit if variance else Fit(regression, instruments), default.estimator
    other_noise = advised not in ("pairs", estimator)
    if other_noise and (default.variance or Residuals(fit).sargan < SIGNIFICANCE):
        bias = f"the data show {ALLOWS_FOR[advised]}, which biases this estimator"
        doubts.append(f"{bias}. Use estimator={advised!r}")
    if estimator not in ALLOWS_FOR:  # Q-learning forms no model, so the default's kind checks it
        fit = Fit(regression, default.fit.estimator)
    rejected, guarded = default.rejected or bool(doubts), default.guarded and estimator == "pairs"
    return Model(fit, variance, (), rejected, guarded, (), tuple(doubts), advised)


def _choose(
    regression: Regression, pose: Pose, notes: tuple[str, ...], named: str | None = None
) -> Model:
    """A ``named`` estimator is the caller's word on what the log itself cannot show."""
    record, fit = regression.record, Fit(regression)
    if regression.exact and record._rates is None:
        return Model(fit, notes=notes)
    require_sound_experiment(plain := Residuals(fit))
    residuals, rivals, rejected = _choose_instruments(plain, pose)
    # A plant that is far from linear would pass for any of the faults below.
    _require_agreement(residuals.fit, parts := list(halves(plain, residuals)), pose)

    if rates := unlogged_rates(residuals, noisy_actuator=named == "moments"):
        lossy = Regression(regression.given._with(rates=rates, drops_to_zero=True))
        shares = " and ".join(f"{1 - rate:.1%}" for rate in rates)
        note = f"allows for the loss of {shares} of the logged commands, which the errors show"
        return _choose(lossy, pose, (*notes, note), named)

    variance = None if record.lags else _growing_noise(residuals, pose)
    fit = variance.fit if variance else residuals.fit
    guarded = fit.estimator == "pairs" and not (record.lags or variance)
    if np.count_nonzero(regression.ages) <= 2 * (regression.n + regression.m):
        if record.lags:
            raise DataError(
                f"the episodes are too short to check that lags={record.lags} is enough. Record "
                "longer ones, or use fewer lags"
            )
        rivals, guarded = rivals + [most_sensor_noise(regression)] * (not named), False
    _require_agreement(fit, rivals, pose)
    return Model(fit, variance, (*parts, *rivals), rejected, guarded, notes)


def _require_agreement(fit: Fit, rivals: list[Rival], pose: Pose) -> None:
    for rival in rivals:
        if rival.mismatch(fit, pose) > 1:
            raise DataError(rival.fault)


def _choose_instruments(plain: Residuals, pose: Pose) -> tuple[Residuals, list[Rival], bool]:
    """The errors of the chosen fit, any rival with a longer memory, and whether it is rejected."""
    regression, rejected = plain.regression, []
    for estimator in ["pairs"] if regression.record.lags else _LEVELS:
        try:
            residuals = plain if estimator == "pairs" else Residuals(Fit(regression, estimator))
        except DataError:  # these instruments do not determine a fit
            continue
        if residuals.sargan > _LEVELS[estimator]:
            # Coloured noise may be a missing state, and a long delay lies beyond the instruments.
            doubtful = estimator == "inputs" or delay(residuals)
            return residuals, [longer_memory(residuals)] if doubtful else [], False
        rejected.append(residuals)
    rival = longer_memory(plain)
    return min(rejected, key=lambda one: rival.mismatch(one.fit, pose)), [rival], True


def _growing_noise(residuals: Residuals, pose: Pose) -> Variance | None:
    """The noise, if it grows with the signals and that matters."""
    variance, rise = Variance(residuals), 0.0
    if variance.p_value() < _GROWTH_LEVEL:
        with suppress(LinAlgError):  # if there is no solution, more noise gives none either
            solution = solve(problem := pose(residuals.fit))
            rise = variance.rise(problem, solution.X, solution.G)
    if rise < _MATTERS:
        return None
    try:
        learned = learn_variance(residuals.regression)
        # Such noise weakens the test of a plain fit, so the weighted one is tested too.
        if Residuals(learned.fit).sargan > SIGNIFICANCE:
            return learned
        reason = "it cannot be learned beside sensor or coloured noise. Record smaller motions"
    except DataError as error:
        reason = str(error)
    if rise < _BEARABLE:
        return None
    raise DataError(f"the noise grows with the state or the input, but {reason}")

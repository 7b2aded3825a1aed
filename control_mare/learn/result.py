"""What `mare_qlearn` returns."""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.linalg import LinAlgError
from scipy.special import stdtrit

from .._util import Array, DataError, Labels, checks, double_precision, suffixed, symmetric, warn
from ..solve import MareResult, Problem, Solution, solve
from .bellman import QLearner
from .diagnostics import LOST_COMMAND, Diagnostics, process_noise
from .rivals import with_step
from .selection import ALLOWS_FOR, Model


class QLearnResult(MareResult):
    """A MARE solution learned from data. It unpacks as ``X, L, G``.

    It is a `MareResult` whose `L`, `radius` and ``residual`` come from a one-step fit to the data.
    With "bellman" and "lstd", ``history.probe`` holds ``H`` and ``gamma_c`` for each policy
    iteration of Algorithm 1's Steps 1 to 4.

    Attributes
    ----------
    estimator : str
        The estimator that was used.
    caution : int
        0 if G is the best gain for the fitted model. Otherwise G was designed for so many times the
        fit's covariance, to be safe. X, H and ``omega`` always belong to the fitted model.
    lags : int or None
        Those of the data.
    H : (n + m, n + m) ndarray
        The Q-function at the weight ``omega``, so that ``Huu^-1 Hux = gamma G`` with no caution.
    gamma_c : float
        The critical arrival rate on a shared link, as the data show it. It leaves out any
        discount and any multiplicative noise.
    multiplicative : list of pairs
        The noise that "moments" found, as `mare` and `lossy_analysis` take it beside `model`.
        For the other estimators the list is empty.
    """

    _in_place_of_a_model = "Pass its .model"

    def __init__(
        self, model: Model, problem: Problem, solution: Solution, learner: QLearner | None,
        G: Array, caution: int, doubts: tuple[str, ...],
    ) -> None:  # fmt: skip
        record = model.fit.regression.record
        labels = Labels(record.state_labels, record.input_labels)
        super().__init__(solution, labels, record.dt)
        self._model, self._fit, self._fitted = model, model.fit, problem
        self._learner, self._doubts = learner, doubts
        self.estimator, self.lags = (learner or model).estimator, record.lags
        self.G, self.caution, self.gamma_c = G, caution, model.fit.gamma_c.value
        self.H = symmetric(problem.lossless(self.omega).q_function(self.X))
        self.multiplicative = checks.pairs(model.variance.terms[0] if model.variance else [])
        scaled, units = problem.balanced()
        if learner or caution:  # L and radius are those of G, on the model
            self._problem = scaled.discounted(1.0)
            self._gain = units.gain(G)
        if learner:
            self.X, _, self.H, self.omega, self.history = learner.answer
            step = scaled.step(units.states.form(self.X))
            self.residual = scaled.relative(step.residual, step.X)
            self.iterations = len(self.history)

    @cached_property
    def process_noise(self) -> Array:
        """The covariance of the additive noise on the state of `model`.

        Pass it as ``QN`` with ``G=np.eye(n)``, since by default QN enters with the inputs. It
        leaves out sensor noise where that was told apart, which ``diagnostics.sensor_std`` gives.
        """
        with double_precision("estimate the noise"):
            return process_noise(self._fit, self._model.variance)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How good the data and the fit are. It prints as a table, and has a ``plot()``.

        That draws the held-out simulation of each signal, and how the errors correlate with older
        inputs and with older errors. Points outside the grey band mean a delay or coloured noise.

        ``excitation``
            For each input, the fraction that the other logged signals do not predict.
        ``prediction_fit``, ``simulation_fit``
            For each measured signal, ``1 - |error| / |deviation from the mean|`` on held-out
            data: one step ahead, and over the last 30% of the log from its inputs alone.
        ``noise_std``, ``sensor_std``, ``process_std``
            The one-step prediction error, and its two sources. These are None with lags.
        ``offset``
            The operating point (x0, u0), given or fitted.
        ``samples``, ``warnings``
            The number of transitions, and the warnings that were issued.
        """
        with double_precision("assess these data"):
            return Diagnostics(self._fit, self._doubts)

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval, entry by entry. It allows for noise, and not for bias.

        Parameters
        ----------
        name : {"X", "G", "gamma_c"}
            The quantity. The interval for G is that of the best gain, with no caution.
        level : float
            The confidence, in (0, 1).

        Returns
        -------
        low, high : ndarray or float
            The ends. They are infinite where the data leave it open whether a solution exists.
        """
        checks.choice("name", name, ["X", "G", "gamma_c"])
        level = checks.probability("level", level, one=False)
        with double_precision(f"find an interval for {name}"):
            if name == "gamma_c":
                return self._fit.gamma_c_interval(level)
            low, high = self._matrix_interval(name, level)
        if self.estimator == "bellman" and not self._fit.regression.exact and self._replicates:
            warn("this interval leaves out the bias of estimator='bellman' under noise")
        return low, high

    def _matrix_interval(self, name: str, level: float) -> tuple[Array, Array]:
        value = getattr(self._solution if self.caution else self, name)
        if self._fit.regression.exact:
            # Only rounding is left: in the fit, and between the fit and what was learned.
            error = self._fit.regression.precision * self._solution.amplification
            rows = np.sqrt(np.abs(self.X.diagonal()))
            scale = np.outer(rows if name == "X" else self.H.diagonal()[len(rows) :] ** -0.5, rows)
            half = max(error, 1e-12) * (scale + np.abs(value))
            half = half + np.abs(value - getattr(self._solution, name))
        elif self._replicates is None:
            half = np.full(value.shape, np.inf)
        else:
            samples = self._replicates[name]
            free = len(samples) - 1
            half = stdtrit(free, (1 + level) / 2) * free**0.5 * samples.std(axis=0)
        half = np.where(np.isnan(half), np.inf, half)  # an overflow leaves the interval open
        return value - half, value + half

    @cached_property
    def _replicates(self) -> dict[str, Array] | None:
        """X and G with each block of data left out in turn, or None if one has no answer."""
        if self._fit.regression.spare_samples < 2:
            return None
        learner, problem = self._learner, self._fitted
        try:
            found = [
                learner.learn(k) if learner else solve(with_step(problem, step), guess=self.X)
                for k, step in enumerate(self._model.steps()[1:])
            ]
        except LinAlgError:
            return None
        return {name: np.array([getattr(one, name) for one in found]) for name in "XG"}

    @property
    def model(self) -> ct.StateSpace:
        """The one-step fit as a plant, in deviations from ``diagnostics.offset``.

        Its outputs are the measured signals. Every design and analysis function takes it, so a
        learned plant can be designed for bursts, hold and delay. With lags, its state is the
        history.
        """
        return self._system(self._fit.plant)

    def plants(self, count: int = 20, rng: checks.Seed = 0) -> list[ct.StateSpace]:
        """Plants that fit the data, drawn about `model` with the uncertainty of the fit.

        `lossy_analysis`, `lossy_margins` and `lossy_tune` take the list, and the worst counts.
        It has ``count`` systems with the signals of `model`, and ``rng`` is a seed or a Generator.
        """
        count, random = checks.count("count", count), checks.generator(rng)
        if self._fit.regression.spare_samples < 1:
            raise DataError("too few samples to measure the uncertainty of the fit. Record more")
        with double_precision("draw plants"):
            return [self._system(plant) for plant in self._fit.draw(count, random)]

    def _system(self, plant: Array) -> ct.StateSpace:
        record, n = self._fit.regression.record, len(plant)
        return ct.ss(
            plant[:, :n], plant[:, n:], np.eye(record._measured, n), 0, dt=record.dt,
            inputs=_names(record.input_labels), outputs=_names(record._measured_labels),
            states=_names(record.state_labels), remove_useless_states=False,
        )  # fmt: skip

    def controller(self) -> ct.StateSpace:
        """The learned law as a system, from measurements and applied inputs to commands.

        With lags it stores the history that the gain acts on, and is optimal once that has
        filled. All signals are deviations from ``diagnostics.offset``.

        Returns
        -------
        StateSpace
            Its inputs are the measured signals, then the inputs that were applied at the same
            step, named ``<input>_applied``. Its outputs have the names of the plant's inputs.
        """
        regression, record = self._fit.regression, self._fit.regression.record
        n, m, p = regression.n, regression.m, regression.p
        shift = regression.shift[p:]
        return ct.ss(
            shift[:, p:n],
            np.hstack([shift[:, :p], shift[:, n:]]),
            -self.G[:, p:],
            np.hstack([-self.G[:, :p], np.zeros((m, m))]),
            dt=record.dt,
            inputs=_names([*record._measured_labels, *suffixed(record.input_labels, "_applied")]),
            outputs=_names(record.input_labels),
            states=_names(record.state_labels[p:]),
        )

    def _summary(self) -> list[str]:
        model, regression = self._model, self._fit.regression
        line = f"estimator {self.estimator!r} on {len(regression.rows)} transitions"
        warned = f"; {len(self._doubts)} warning(s) in .diagnostics" if self._doubts else ""
        lines = [*super()._summary(), f"{line}, gamma_c = {self.gamma_c:.4g}{warned}"]
        if self.estimator in ALLOWS_FOR and not regression.exact:
            lines.append(f"it allows for {ALLOWS_FOR[self.estimator]}")
        lines += [f"it {note}" for note in model.notes]
        if model.rivals:
            lines.append("the data allow other models, which give G about the same cost")
        if self.caution:
            lines.append(f"to be safe, G is designed for {self.caution} times the fit's covariance")
        return [*lines, LOST_COMMAND] if self._fit.operating_point[regression.p :].any() else lines


def _names(labels: Any) -> list[str]:
    """python-control reserves the dot."""
    return [label.replace(".", "_") for label in labels]

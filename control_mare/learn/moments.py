"""The second moments of a step, learned with no model of the noise.

With z = [x; u], the covariance of the error e in a step is a constant plus a linear map of zz':

    E[e_a e_b | z] = W[a, b] + sum over i, j of C[a, b, i, j] z_i z_j

So a regression of ee' on zz' gives the expected cost-to-go, E[x+' X x+], for every X. The MARE
needs that map to keep X positive, so C is then fitted by terms [A_k B_k], as few as the data ask
for. Projecting C on all positive maps would not do: it keeps the positive half of the sampling
error, which made X 30% too large on the batch reactor.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._util import Array, DataError, norm, symmetric
from ..linalg import Coordinates
from ..solve import Problem
from .fit import Fit, plausible
from .least_squares import combine, compress, lengths, positive_part, quadratic, regress

MAX_SIGNALS = 12  # states and inputs together; C has up to 20,000 entries at this size
_SILENT = 1e-7  # of the largest error: a direction with less has no noise
_DEPENDENT = 1e-6  # a relative singular value at which the products of the signals repeat
_SAMPLES = 25  # for each feature; with fewer, the jackknife lets some unstable gains pass
_NULL_DRAWS = 60  # of sampling error alone
_LEVEL = 0.8  # of those that a term must beat; a missed one does more harm than a needless one
_NEGLIGIBLE = 1e-5  # of the moments: a smaller term is what the optimizer left over
_DRAWS = 1000  # plausible moments: enough for the ends of a 99% interval


class Outcomes(NamedTuple):
    """What a gain does on each plausible plant."""

    stable: Array
    X: Array  # the gain's cost-to-go, which differs from the best only to second order
    G: Array  # the best gain against that


class Moments:
    """The regression of ee' on zz', in white coordinates and with the weights of the fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, regression, data = fit, fit.regression, fit.regression.all
        self._origin = regression.equilibrium(fit.coefficients)
        signals = np.hstack([data.x, data.u]) - data.one * self._origin
        errors = (data.target - data.regressors @ fit.coefficients.T) * regression.noisy
        self._z_white, _ = _whitening(signals, 0.0)
        self._e_white, self._e_back = _whitening(errors, _SILENT)
        self._z, self._e = (_pairs(M.shape[1]) for M in (self._z_white, self._e_white))
        # The features are the constant, z if there is an operating point, and then zz'. Noise that
        # multiplies a signal about such a point also has terms that are linear in z.
        self._plain = 1 + len(self._origin) * bool(fit.operating_point.any())
        self._count = self._plain + self._z.size

        factors = np.array([compress(rows, self._columns) for rows in regression.blocks])
        self._factor = combine(factors)
        _require_excitation(self._factor[:, : self._count], len(regression.rows))
        self._estimate = self._solve(self._factor)
        self._replicates = np.array([self._solve(combine(factors, k)) for k in range(len(factors))])
        chance = plausible(0 * self._estimate, self._replicates, _NULL_DRAWS)
        self._roots = _fewest_terms(self._estimate, self._gram(), chance)

    def _columns(self, rows: Array) -> Array:
        """The features and then the targets ee', for these transitions."""
        regression, one = self._fit.regression, np.ones((len(rows), 1))
        e = self._fit.errors(rows) @ self._e_white
        z = (regression.record.table[rows] - self._origin) @ self._z_white
        plain, targets = np.hstack([one, z])[:, : self._plain], e[:, :, None] * e[:, None]
        weights = regression.weights[rows, None] ** 2
        return np.hstack([plain, quadratic(z), self._e.pack(targets)]) * weights

    def _gram(self) -> Array:
        """The Gram matrix of all the entries of zz', less what the other features explain."""
        own = self._factor[self._plain :, self._plain : self._count]
        entries = self._z.unpack(own) / (2 - np.eye(len(self._origin)))  # undo quadratic's twos
        entries = entries.reshape(len(own), -1)
        return entries.T @ entries

    def _solve(self, factor: Array) -> Array:
        """C by least squares."""
        coefficients = regress(factor[:, self._count :], factor[:, : self._count])[self._plain :]
        by_pair = self._z.unpack(coefficients.T)
        return self._e.unpack(by_pair.transpose(1, 2, 0)).transpose(2, 3, 0, 1)

    @property
    def noise(self) -> tuple[Array, ...]:
        """Each [A_k B_k] of the multiplicative noise."""
        return tuple(self._e_back @ self._roots @ self._z_white.T)

    @property
    def process_noise(self) -> Array:
        """W: what the multiplicative noise leaves of the errors' covariance."""
        plain, products, targets = np.split(self._factor, [self._plain, self._count], axis=1)
        C = _moments(self._roots)
        explained = self._e.pack(self._z.pack(C).transpose(2, 0, 1))
        W = self._e.unpack(regress(targets - products @ explained, plain)[0])
        return self._e_back @ positive_part(W) @ self._e_back.T

    def outcomes(self, problem: Problem, G: Array) -> Outcomes:
        """The gain G on moments that are drawn about the estimate, with the jackknife's spread."""
        fit, regression, (m, n) = self._fit, self._fit.regression, G.shape
        x_units, u_units = lengths(regression.all.x), lengths(regression.all.u)
        units, pairs = np.r_[x_units, u_units], _pairs(n)
        basis = pairs.unpack(np.eye(pairs.size))
        back, white = self._e_back / x_units[:, None], self._z_white * units[:, None]

        def table(coefficients: Array, C: Array) -> Array:
            """E[x+' X x+] as a matrix on [x; u], for each entry of X alone."""
            M = np.hstack(regression.model(coefficients)) * units / x_units[:, None]
            return M.T @ basis @ M + white @ np.tensordot(back.T @ basis @ back, C, 2) @ white.T

        replicates = list(map(table, fit.replicates, self._replicates))
        tables = plausible(table(fit.coefficients, self._estimate), np.array(replicates), _DRAWS)
        inflation = np.ones((n + m, n + m))
        inflation[n:, n:] += problem.channel.variance
        tables, cost = tables * inflation, problem.cost * units * units[:, None] * inflation
        gammas = problem.channel.gammas[:, None]
        policy = np.vstack([np.eye(n), -gammas * G * x_units / u_units[:, None]])

        operators = pairs.pack(policy.T @ tables @ policy).mT
        radii = np.abs(np.linalg.eigvals(operators)).max(axis=1)
        stage = pairs.pack(policy.T @ cost @ policy)
        x = np.linalg.solve(np.eye(pairs.size) - problem.discount * operators, stage)
        H = cost + problem.discount * np.einsum("dk,dkij->dij", x, tables)
        X = pairs.unpack(x) / x_units / x_units[:, None]
        gains = np.linalg.solve(H[:, n:, n:], H[:, n:, :n]) * u_units[:, None] / x_units / gammas
        X[problem.discount * radii >= 1] = gains[problem.discount * radii >= 1] = np.nan
        return Outcomes(radii < 1, X, gains)


def _require_excitation(features: Array, samples: int) -> None:
    if samples < (needed := _SAMPLES * features.shape[1]):
        raise DataError(
            f"too few samples: estimator='moments' needs at least {needed} transitions; got "
            f"{samples}. Record more"
        )
    if np.linalg.cond(features / lengths(features)) > 1 / _DEPENDENT:
        raise DataError(
            "too little excitation for estimator='moments': the products of the signals are not "
            "independent, as with a two-level input. Explore with Gaussian noise"
        )


def _pairs(size: int) -> Coordinates:
    return Coordinates(np.ones((size, size), dtype=bool))


def _whitening(columns: Array, cutoff: float) -> tuple[Array, Array]:
    """W, for which ``columns @ W`` is orthonormal, and the map from those coordinates back."""
    size = lengths(columns)
    _, values, rows = np.linalg.svd(columns / size, full_matrices=False)
    kept = values > cutoff * values[0]
    return (rows[kept] / size).T / values[kept], (rows[kept] * size).T * values[kept]


def _moments(roots: Array) -> Array:
    """The C of noise with these terms."""
    return symmetric(np.einsum("kai,kbj->abij", roots, roots))


def _fewest_terms(estimate: Array, gram: Array, chance: Array) -> Array:
    """Terms, as (k, a, i), whose moments fit the estimate of C as well as sampling error allows.

    The misfit is the regression's own, with this Gram matrix of the features. Terms are added
    while the best next one lowers it faster than it would for ``chance``: draws of sampling error.
    """
    errors, _, signals, _ = estimate.shape
    size = norm(estimate.ravel())
    roots = np.zeros((0, errors * signals))
    if size == 0:
        return roots.reshape(0, errors, signals)
    estimate, gram = estimate / size, gram / np.linalg.norm(gram, 2)

    def pull(left: Array) -> Array:
        """How the misfit falls with the outer product of a term, if so much is left to fit."""
        weighted = (left.reshape(*left.shape[:-2], -1) @ gram).reshape(left.shape)
        return weighted.swapaxes(-2, -3).reshape(*left.shape[:-4], errors * signals, -1)

    def left_by(roots: Array) -> Array:
        return estimate - _moments(roots.reshape(-1, errors, signals))

    def misfit_and_gradient(flat: Array) -> tuple[float, Array]:
        left = left_by(flat)
        slope = pull(left)
        misfit = np.vdot(slope, left.swapaxes(1, 2).reshape(slope.shape))
        return float(misfit), -4 * (flat.reshape(-1, len(slope)) @ slope).ravel()

    by_chance = np.quantile(np.linalg.eigvalsh(pull(chance / size))[:, -1], _LEVEL)
    while len(roots) < errors * signals:
        values, vectors = np.linalg.eigh(pull(left_by(roots)))
        if values[-1] <= max(by_chance, _NEGLIGIBLE):
            break
        start = np.vstack([roots, values[-1] ** 0.5 * vectors[:, -1]])
        best = minimize(misfit_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-12)
        roots = best.x.reshape(start.shape)
    return size**0.5 * roots.reshape(-1, errors, signals)

"""The critical arrival rate and its bounds, for a model or for data."""

from __future__ import annotations

from typing import Any, overload

import control as ct
from numpy.typing import ArrayLike

from ._util import ConvergenceError, calls, checks, warn
from .data import TrajectoryData, check_data
from .learn import learned_modes
from .solve import ERROR_LIMIT, WRONG
from .stabilizability import (
    BETTER_COORDINATES,
    GammaBounds,
    OuterModes,
    bounds_and_error,
    critical_rate,
    inexact_eigenvalues,
    stabilizable_modes,
)


@overload
def mare_gamma_c(A: ArrayLike, B: ArrayLike) -> float: ...
@overload
def mare_gamma_c(sys: ct.StateSpace | TrajectoryData) -> float: ...
@overload
def mare_gamma_c(*, data: TrajectoryData) -> float: ...
def mare_gamma_c(*args: Any, **kwargs: Any) -> float:
    """The critical arrival rate: at or below it, no gain stabilizes over a shared link.

    That much is proved. That some gain stabilizes at every higher rate is known for one input, and
    only checked numerically for several; see :doc:`/algorithms`.

    The rate is 0 if no mode lies outside the unit circle. It jumps when a coupling vanishes or two
    eigenvalues meet; :doc:`/limits` gives the thresholds.

    Call it as ``mare_gamma_c(A, B)``, ``mare_gamma_c(sys)`` or ``mare_gamma_c(data)``.

    Parameters
    ----------
    A, B : array_like
        The plant, (n, n) and (n, m). For a sensor link, pass ``A.T`` and ``C.T``.
    sys : StateSpace
        A discrete-time plant, in place of A and B.
    data : TrajectoryData
        Transitions, in place of a model. The model is chosen as by `mare_qlearn`, whose result
        also has an interval for gamma_c.

    Returns
    -------
    float
        gamma_c, in [0, 1).

    Raises
    ------
    NoSolutionError
        If the plant cannot be stabilized at any rate.
    DataError
        If no linear model fits the data, or they leave gamma_c open by more than 0.05.
    ConvergenceError
        If the entries are extreme, or rounding hides the structure that decides the value.

    Warns
    -----
    MareWarning
        If rounding blurs the effect of an input in the data.

    See Also
    --------
    mare_sweep : The cost at each rate above it.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> A = np.diag([2.0, 1.25])
    >>> round(cm.mare_gamma_c(A, [1, 1]), 9), round(cm.mare_gamma_c(A, np.eye(2)), 9)
    (0.84, 0.75)
    """
    modes, doubts = _modes("mare_gamma_c", args, kwargs)
    gamma_c = critical_rate(modes).certain()
    warn(*doubts)
    return gamma_c


@overload
def mare_gamma_bounds(A: ArrayLike, B: ArrayLike) -> GammaBounds: ...
@overload
def mare_gamma_bounds(sys: ct.StateSpace | TrajectoryData) -> GammaBounds: ...
@overload
def mare_gamma_bounds(*, data: TrajectoryData) -> GammaBounds: ...
def mare_gamma_bounds(*args: Any, **kwargs: Any) -> GammaBounds:
    """Bounds on the critical arrival rate, as a named tuple.

    The arguments, errors and warnings are those of `mare_gamma_c`. From data, the bounds are point
    estimates. It also warns if fewer than eight digits of ``gamma_bar`` are sure.

    Returns
    -------
    lower : float
        ``1 - 1 / max|unstable eigenvalue|^2``, which gamma_c equals if B has rank n.
    upper : float
        ``1 - 1 / prod|unstable eigenvalues|^2``, which gamma_c equals for one input.
    gamma_bar : float
        The rate above which Theorem 2 of Yan et al. applies. It is another upper bound, and the
        only result of this library that depends on the units of the inputs.

    See Also
    --------
    mare_gamma_c : The critical rate itself.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> np.round(cm.mare_gamma_bounds(np.diag([2.0, 1.25]), [[1, 0], [1, 1]]), 4)
    array([0.75  , 0.84  , 0.7786])
    """
    modes, doubts = _modes("mare_gamma_bounds", args, kwargs)
    hidden = any(cluster.hidden for cluster in modes.clusters)
    if hidden or inexact_eigenvalues(modes, modes.unstable, 0.0):
        raise ConvergenceError(
            "the bounds cannot be found: rounding hides which modes are unstable, or whether B "
            f"reaches them. {BETTER_COORDINATES}"
        )
    bounds, error = bounds_and_error(modes)
    if error > WRONG:
        raise ConvergenceError(f"rounding moves gamma_bar by {error:.0e}. {BETTER_COORDINATES}")
    if error > ERROR_LIMIT:
        doubts.append(f"gamma_bar has an estimated error of {error:.0e}, from rounding")
    warn(*doubts)
    return bounds


def _modes(
    function: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[OuterModes, list[str]]:
    if "data" in kwargs or (args and isinstance(args[0], TrajectoryData)):
        _, (data,) = calls.bind(function, args, kwargs, ("data",), ())
        return learned_modes(check_data(data))
    _, plant = calls.bind(function, args, kwargs, ("A", "B"))
    return stabilizable_modes(*checks.plant(*plant)), []

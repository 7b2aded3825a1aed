"""The public solver."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._util import Labels, calls, checks, warn
from .arguments import check_channel, check_plants, check_problems, with_noise_and_discount
from .options import Options
from .problem import Problem
from .result import MareResult
from .stack import solve_stack


def mare(
    *args: Any,
    S: ArrayLike | None = None,
    method: str | None = None,
    algorithm: str | None = None,
    omega0: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    discount: float = 1.0,
    multiplicative: checks.Pairs | None = None,
    **kwargs: Any,
) -> MareResult:
    r"""Solve the modified algebraic Riccati equation.

    .. math:: X = A^T X A - \gamma (A^T X B + S)(B^T X B + R)^{-1}(B^T X A + S^T) + Q

    X is the optimal cost when each command reaches the plant with probability gamma, and is
    replaced by zero otherwise. Every answer is checked to solve the equation and to be
    mean-square stabilizing.

    Call it as ``mare(A, B, Q, R, gamma)`` or ``mare(sys, Q, R, gamma)``.

    A, B, Q, R and S may have leading dimensions, which broadcast as in numpy. The result's arrays
    then have them too, and an error or a warning names the member of the stack.

    Parameters
    ----------
    A, B : array_like
        The plant, (n, n) and (n, m).
    sys : StateSpace
        A discrete-time plant, in place of A and B.
    Q, R : array_like
        Symmetric weights on the state and on the applied input. Either may be singular.
    gamma : float or IndependentLinks
        The probability that a packet arrives, in (0, 1].
    S : array_like, optional
        The cross weight, (n, m).
    method : {None, "slycot", "scipy"}
        The inner DARE solver. None is slycot where it is installed, with scipy to the rescue.
    algorithm : {None, "newton", "fixed-point", "bisection", "value-iteration"}
        None is Newton's method. "fixed-point" (Theorems 1 and 2) and "bisection" (one input)
        are from the paper [1]_, and "value-iteration" is the textbook recursion.
        See :doc:`/algorithms`.
    omega0 : float or array_like, optional
        The first input weight of the paper's algorithms. By default it is R for one input, and
        Theorem 2's large start for many.
    tol : float, optional
        The relative change at which to stop. The default is near machine precision.
    maxiter : int, optional
        The most outer iterations to take.
    discount : float
        The cost of step k is multiplied by ``discount**k``, for a discount in (0, 1].
    multiplicative : list of pairs, optional
        Pairs ``(A_i, B_i)`` for the plant ``x+ = (A + sum w_i A_i) x + (B + sum w_i B_i) u``.
        The w_i are independent, with mean 0 and variance 1. Either matrix may be 0.

    Returns
    -------
    MareResult
        It unpacks as ``X, L, G``: the solution, ``eig(A - B G)`` and the gain in ``u = -G x``.

    Raises
    ------
    NoSolutionError
        If gamma is at or below gamma_c, the plant cannot be stabilized, the multiplicative
        noise is too large, or Q does not see a mode on the unit circle.
    ConvergenceError
        If a solution may exist, but was not reached, or double precision leaves its gain open.

    Warns
    -----
    MareWarning
        If fewer than eight digits are sure, the cost is indefinite, or a discounted gain does not
        stabilize.

    See Also
    --------
    mare_gamma_c : The arrival rate below which there is no solution.
    lossy_dlqr : The same design in the form of `control.dlqr`, for more kinds of link.

    References
    ----------
    .. [1] F. Yan, J. Gao, T. Feng and J. Liu, "Solving the Model Unavailable MARE using
       Q-Learning Algorithm", arXiv:2407.13227.

    Examples
    --------
    >>> import numpy as np
    >>> import control_mare as cm
    >>> X, L, G = cm.mare([[1, 0.5], [0, 1]], [0, 1], np.eye(2), 10, 0.8)
    >>> X.round(4)
    array([[ 5.5114,  5.2161],
           [ 5.2161, 11.7659]])
    >>> G.round(4)
    array([[0.2396, 0.6604]])

    Three input weights in one call:

    >>> R = np.reshape([1, 10, 100], (3, 1, 1))
    >>> cm.mare([[1, 0.5], [0, 1]], [0, 1], np.eye(2), R, 0.8).G.shape
    (3, 1, 2)
    """
    sys, (A, B, Q, R, gamma) = calls.bind("mare", args, kwargs, ("A", "B"), ("Q", "R", "gamma"))
    A, B = check_plants(A, B)
    A, B, Q, R, S = check_problems(A, B, Q, R, S, "S")
    m = B.shape[-1]
    problem = Problem(A, B, Q, R, S, check_channel("mare", gamma, m))
    problem = with_noise_and_discount(problem, discount, multiplicative)
    solution = solve_stack(problem, Options.check(m, algorithm, omega0, tol, maxiter, method))
    warn(*solution.doubts)
    return MareResult(solution, Labels.of(sys), getattr(sys, "dt", None))

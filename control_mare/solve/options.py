"""The checked choice of algorithm and its settings."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from control.exception import ControlNotImplemented, ControlSlycot

from .._util import Array, checks, positive_definite
from ..linalg import backends

PAPER_ALGORITHMS = ("fixed-point", "bisection")

# Each algorithm's default tolerance and limit on iterations.
_DEFAULTS = {
    "newton": (1e-13, 100),
    "fixed-point": (1e-14, 5000),
    "bisection": (1e-14, 300),
    "value-iteration": (1e-14, 100_000),
}


@dataclass(frozen=True, eq=False)
class Options:
    algorithm: str = "newton"
    tol: float = _DEFAULTS["newton"][0]
    maxiter: int = _DEFAULTS["newton"][1]
    method: str | None = None
    omega0: Array | None = None
    any_gain: bool = False  # any stabilizing gain will do, as for the start of another search

    @property
    def is_default(self) -> bool:
        """Whether all settings are the defaults, whatever the method."""
        return self.algorithm == "newton" and (self.tol, self.maxiter) == _DEFAULTS["newton"]

    @property
    def is_loose(self) -> bool:
        """Whether tol lets the algorithm stop earlier than it does by default."""
        return self.tol > _DEFAULTS[self.algorithm][0]

    @classmethod
    def check(
        cls, m: int, algorithm: Any, omega0: Any, tol: Any, maxiter: Any, method: Any
    ) -> Self:
        if algorithm is omega0 is tol is maxiter is method is None:
            return cls()
        algorithm = checks.choice("algorithm", algorithm, [None, *_DEFAULTS]) or "newton"
        method = check_method(method)
        reason = f"with algorithm={algorithm!r}"
        if algorithm == "value-iteration":
            checks.unused(reason, method=method)
        if algorithm not in PAPER_ALGORITHMS:
            checks.unused(reason, omega0=omega0)
        if algorithm == "bisection" and m > 1:
            raise ControlNotImplemented(
                f"algorithm='bisection' needs one input; got {m}. Use 'fixed-point' or 'newton'"
            )
        default_tol, default_maxiter = _DEFAULTS[algorithm]
        return cls(
            algorithm,
            default_tol if tol is None else checks.probability("tol", tol, one=False),
            default_maxiter if maxiter is None else checks.count("maxiter", maxiter),
            method,
            None if omega0 is None else check_input_weight("omega0", omega0, m),
        )


def check_method(method: Any) -> str | None:
    method = checks.choice("method", method, [None, "slycot", "scipy"])
    if method is not None and method not in backends(None):
        raise ControlSlycot(
            "Can't find slycot for method='slycot'. Install it, or leave method out"
        )
    return method


def check_input_weight(name: str, value: Any, m: int) -> Array:
    """A positive definite matrix. A number stands for that multiple of the identity."""
    array = checks.real_array(name, value)
    weight = checks.symmetric_matrix(name, array * np.eye(m) if array.ndim == 0 else array, m)
    if not positive_definite(weight):
        lowest = np.linalg.eigvalsh(weight)[0]
        raise ValueError(f"{name} must be positive definite; got the eigenvalue {lowest:.6g}")
    return weight

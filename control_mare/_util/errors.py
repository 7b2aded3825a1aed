"""The errors and the warning that the library raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError


class MareError(Exception):
    """Base class of the errors that `control_mare` defines."""


class NoSolutionError(MareError, LinAlgError):
    """No mean-square stabilizing solution exists.

    The message names the cause: a mode that cannot be reached, too few packets, or too much
    multiplicative noise.

    Attributes
    ----------
    gamma_c : float or None
        The critical arrival rate, where a shared link at or below it is the cause.
    certificate : ndarray or None
        Where multiplicative noise is the cause, a positive semidefinite Y that proves it: the
        expected value of ``x'Yx`` never falls, whatever the command.
    """

    certificate: np.ndarray | None = None

    def __init__(self, message: str, gamma_c: float | None = None) -> None:
        super().__init__(message)
        self.gamma_c = gamma_c


class ConvergenceError(MareError, LinAlgError):
    """A solution may exist, but the iteration or double precision did not reach it."""


class DataError(MareError, ValueError):
    """The data cannot answer: they are too short, not exciting, or unreadable."""


class MareWarning(UserWarning):
    """There is an answer, and a stated reason to doubt it."""


class Names(NamedTuple):
    """The caller's words for the parts of a Riccati problem, for use in messages."""

    gamma: str = "gamma"
    B: str = "B"
    Q: str = "Q"
    R: str = "R"
    S: str = "S"
    X: str = "X"
    G: str = "G"
    input_weight: str = "B'XB + R"
    input: str = "input"
    reach: str = "reach"  # what B does to a mode
    reachable: str = "reachable"
    see: str = "see"  # what Q does to a mode
    weight: str = "weight"
    impossible: str = "the plant cannot be stabilized"


MARE_NAMES = Names()
REGULATOR_NAMES = Names(S="N", X="S", G="K")
ESTIMATOR_NAMES = Names(
    B="C", Q="QN", R="RN", X="P", G="L", input_weight="CPC' + RN", input="output", reach="see",
    reachable="observable", see="drive", weight="process noise",
    impossible="the state cannot be estimated",
)  # fmt: skip


@contextmanager
def double_precision(task: str) -> Iterator[None]:
    """Run arithmetic on checked arguments, so that no raw failure or warning reaches the caller.

    numpy's error state belongs to the thread, so this changes nothing for anyone else.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except MareError:
        raise
    except (ArithmeticError, ValueError) as failure:  # LinAlgError is a ValueError
        raise ConvergenceError(f"double precision cannot {task}: {failure}") from failure


def warn(*messages: str) -> None:
    """Issue each message as a `MareWarning`, attributed to the caller of the library."""
    if not messages:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("control_mare."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, MareWarning, stacklevel=level)

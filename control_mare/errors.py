"""The errors and the warning that the library raises."""

import inspect
import warnings

from numpy.linalg import LinAlgError


class MareError(Exception):
    """Base class of the errors that `control_mare` defines."""


class NoSolutionError(MareError, LinAlgError):
    """No mean-square stabilizing solution exists.

    The message names the cause: a mode that cannot be reached, or too few packets.

    Attributes
    ----------
    gamma_c : float or None
        The critical arrival rate, where a shared link at or below it is the cause.
    """

    def __init__(self, message: str, gamma_c: float | None = None) -> None:
        super().__init__(message)
        self.gamma_c = gamma_c


class ConvergenceError(MareError, LinAlgError):
    """A solution may exist, but the iteration or double precision did not reach it."""


class DataError(MareError, ValueError):
    """The data cannot answer: they are too short, not exciting, or unreadable."""


class MareWarning(UserWarning):
    """There is an answer, and a stated reason to doubt it."""


def warn(*messages: str) -> None:
    """Issue each message as a `MareWarning`, attributed to the caller of the library."""
    if not messages:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("control_mare."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, MareWarning, stacklevel=level)

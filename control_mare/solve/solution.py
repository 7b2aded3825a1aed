"""A verified answer, as the solvers hand it on."""

from typing import Any, NamedTuple

from .._util import Array
from .history import Recorder
from .problem import Problem


class Solution(NamedTuple):
    """For a stack, the arrays have its dimensions in front, and there is no recorder."""

    X: Array
    G: Array
    omega: Array
    residual: Any
    iterations: Any
    amplification: Any  # of an error in the data, on its way into X
    problem: Problem  # in the coordinates of the recorder, which keep more digits than the caller's
    gain: Array  # G in those coordinates
    recorder: Recorder | None = None
    doubts: tuple[str, ...] = ()

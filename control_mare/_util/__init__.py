"""Errors, argument checks, display, plotting and array helpers."""

from . import calls, checks, plotting
from .arrays import (
    EPS,
    LARGE,
    TINY,
    Array,
    block_diagonal,
    distinct,
    finite,
    norm,
    perturbed_by_rounding,
    positive_definite,
    random_signs,
    read_only,
    relative_change,
    square_root,
    symmetric,
)
from .display import Labels, OneLine, Reviewed, Summarized, Table
from .errors import (
    ESTIMATOR_NAMES,
    MARE_NAMES,
    REGULATOR_NAMES,
    ConvergenceError,
    DataError,
    MareError,
    MareWarning,
    Names,
    NoSolutionError,
    double_precision,
    warn,
)
from .picture import Picture, Plotted
from .progress import Report, reporter
from .signals import check_labels, counted_or_named, default_labels, suffixed

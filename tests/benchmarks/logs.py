"""The speed and memory of `read_log` on a long, clean file."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import control_mare as cm

from .timing import figure, seconds

STYLES = {
    "all digits": {},
    "four decimals": {"float_format": "%.4f"},
    "four decimals; Windows line ends": {"float_format": "%.4f", "lineterminator": "\r\n"},
    "four decimals; decimal commas": {"float_format": "%.4f", "sep": ";", "decimal": ","},
}


def against_pandas(quick):
    """time and peak traced memory of read_log, over those of pandas.read_csv; five columns"""
    yield "rows", "numbers", "seconds", "time ratio", "MB", "memory ratio"
    rows = 20_000 if quick else 200_000
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 4)), columns=[*"xyzu"])
    frame.insert(0, "t", np.arange(rows) / 100)
    with tempfile.TemporaryDirectory() as folder:
        for name, style in STYLES.items():
            frame.to_csv(path := Path(folder, "log.csv"), index=False, **style)
            marks = {key: style[key] for key in style.keys() & {"sep", "decimal"}}
            ours = partial(cm.read_log, path, time="t", states=[*"xyz"], inputs="u")
            theirs = partial(pd.read_csv, path, **marks)
            (time, reference), memory = seconds(ours, theirs), peak(ours)
            ratios = time / reference, memory / 1e6, memory / peak(theirs)
            yield rows, name, figure(time), *map(figure, ratios)


def peak(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

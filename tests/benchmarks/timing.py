"""Timing side by side."""

import importlib.util
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(*functions, budget=1.0):
    """The best time of each function.

    They take turns, so that a busy machine slows them alike. A turn is a burst of calls, so that
    none pays for the cold caches and spinning threads that the last one left.
    """
    best, start = [float("inf")] * len(functions), time.perf_counter()
    for turn in itertools.count(1):
        for i, function in enumerate(functions):
            times = []
            while sum(times) < 0.03 or (len(times) < 2 and sum(times) < 1):
                before = time.perf_counter()
                function()
                times.append(time.perf_counter() - before)
            best[i] = min(best[i], *times)
        spent = time.perf_counter() - start
        if spent > 20 * budget or (turn >= 3 and spent > budget):
            return best


def figure(value):
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def release(commit="1ec30cb"):
    """The package as it was at a commit of this checkout, to be timed beside today's."""
    name, root = f"control_mare_{commit}", Path(__file__).parents[2]
    if name not in sys.modules:
        archive = subprocess.check_output(["git", "archive", f"{commit}:control_mare"], cwd=root)
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            spec = importlib.util.spec_from_file_location(name, Path(folder, "__init__.py"))
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]

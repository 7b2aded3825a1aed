"""Timing side by side."""

import time


def seconds(*functions, budget=1.0):
    """The best time of each function. They take turns, so a busy machine slows them alike."""
    best, start = [float("inf")] * len(functions), time.perf_counter()
    for turn in range(200):
        for i, function in enumerate(functions):
            before = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - before)
        spent = time.perf_counter() - start
        if spent > 20 * budget or (turn >= 2 and spent > budget):
            break
    return best


def figure(value):
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"

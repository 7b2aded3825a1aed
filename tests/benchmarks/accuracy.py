"""The errors on the reference cases."""

import warnings

import control_mare as cm

from ..oracles import error
from ..support import load_cases, system


def solved(case):
    X = cm.mare(*(case[name] for name in "ABQR"), case.get("gamma", 1), S=case.get("S")).X
    return error(X, case["X"])


def learned(case):
    data = cm.collect_data(system(case["A"], case["B"]), 500, rng=0)
    return error(cm.mare_qlearn(data, case["Q"], case["R"], case["gamma"]).X, case["X"])


def critical(case):
    return abs(cm.mare_gamma_c(case["A"], case["B"]) - case["gamma_c"])


def errors(quick):
    """the largest error on the reference cases: relative for X, and absolute for gamma_c"""
    mare, darex, gamma_c = map(load_cases, ("mare", "darex", "gamma_c"))
    if not (mare and darex and gamma_c):
        yield ("skipped: the reference cases ../shared/cases are absent",)
        return
    ordinary = [case for case in mare if not case["near_critical"]]
    yield "quantity", "cases", "largest error", "cases that warned"
    for name, measure, cases in [
        ("X", solved, ordinary),
        ("X near gamma_c", solved, [case for case in mare if case["near_critical"]]),
        ("X on DAREX", solved, [case for case in darex if case["X"] is not None]),
        ("gamma_c", critical, gamma_c),
        ("X from noise-free data", learned, [case for case in ordinary if "S" not in case]),
    ]:
        worst, warned = 0.0, 0
        for case in cases:
            with warnings.catch_warnings(record=True, action="always") as caught:
                worst = max(worst, measure(case))
            warned += bool(caught)
        yield name, len(cases), f"{worst:.1e}", warned

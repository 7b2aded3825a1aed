"""How results print, render and plot."""

import pickle
from xml.etree import ElementTree

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from control.exception import ControlArgument
from matplotlib.cbook import is_math_text

import control_mare as cm

from .support import PAPER, strict

pytestmark = strict

A, B, Q, R = PAPER
HOSTILE = "<script>&$x"
PLANT = ct.ss(A, B, np.eye(2), 0, dt=True, states=[HOSTILE, "v"], outputs=[HOSTILE, "v"])
K = np.array([[0.24, 0.66]])
FLAGS = np.random.default_rng(0).random(2000) < 0.8


def data():
    return cm.collect_data(PLANT, 200, gain=K, process_std=0.01, rng=0)


def response():
    return cm.lossy_response(PLANT, K, 0.8, timepts=20, initial_state=[1, 0], trials=2, rng=0)


RESULTS = {
    "mare": lambda: cm.mare(PLANT, Q, R, 0.8),
    "dlqr": lambda: cm.lossy_dlqr(PLANT, Q, R, 0.8),
    "tracking": lambda: cm.lossy_dlqr(
        PLANT, np.eye(3), R, 0.8, integral_action=[[1, 0]], on_loss="hold"
    ),
    "dlqe": lambda: cm.lossy_dlqe(PLANT, 1, Q, 0.8),
    "lqg": lambda: cm.lossy_lqg(PLANT, Q, R, 1, Q, 0.8),
    "analysis": lambda: cm.lossy_analysis(PLANT, K, 0.8, Q=Q, R=R, QN=1),
    "filter": lambda: cm.lossy_filter(PLANT, 1, Q, np.ones((2, 5))),
    "response": response,
    "learned": lambda: cm.mare_qlearn(data(), Q, R, 0.8),
    "diagnostics": lambda: cm.mare_qlearn(data(), Q, R, 0.8).diagnostics,
}
PLOTTED = {
    "response": response,
    "filter": RESULTS["filter"],
    "diagnostics": RESULTS["diagnostics"],
    "data": data,
    "history": lambda: RESULTS["mare"]().history,
    "sweep": lambda: cm.mare_sweep(PLANT, Q, R, [0.5, 0.9]),
    "trace": lambda: cm.PacketTrace.from_arrivals(FLAGS),
    "chain": lambda: cm.MarkovLink.from_trace(FLAGS),
    "bursts": lambda: cm.GilbertElliott(p_fail=0.1, p_recover=0.5),
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_render_with_their_names_as_text(name):
    result = pickle.loads(pickle.dumps(RESULTS[name]()))
    page = ElementTree.fromstring(result._repr_html_())
    assert not page.findall(".//script")
    assert HOSTILE in "".join(page.itertext())
    assert len(repr(result).splitlines()) < 15
    assert " at 0x" not in str(result)


def test_a_small_gain_does_not_print_as_zero():
    result = cm.lossy_dlqr(np.diag([0.5, 2e-6]), np.eye(2), Q, Q, 1)
    with np.printoptions(suppress=True, precision=2):
        assert "1e-06" in str(result)
        assert "1e-06" in str(cm.mare(np.diag([0.5, 2e-6]), np.eye(2), Q, Q, 1))
    assert "1e-06" in result._repr_html_()


def test_large_results_stay_brief():
    large, stack = 0.5 * np.eye(40), np.full((30, 30, 1, 1), 0.5)
    for result in cm.lossy_dlqr(large, large, large, large, 0.8), cm.mare(stack, 1, 1, 1, 0.8):
        assert len(str(result)) < 1000
        assert len(result._repr_html_()) < 6000


@pytest.mark.parametrize("name", PLOTTED)
def test_plots_take_line_styles(name):
    shown = PLOTTED[name]()
    for fmt, keywords in [(["m-."], {"lw": 3}), ([], {"c": "m", "ls": "-.", "linewidth": 3})]:
        plot = shown.plot(*fmt, **keywords)
        styles = [(x.get_color(), x.get_linestyle(), x.get_linewidth()) for x in plot.lines[0, 0]]
        assert ("m", "-.", 3) in styles
    figures = plt.get_fignums()
    for fmt, keywords in [(["nonsense"], {}), ([], {"colour": "m"}), ([3], {})]:
        with pytest.raises(ControlArgument, match="format string"):
            shown.plot(*fmt, **keywords)
    assert plt.get_fignums() == figures


def test_a_format_leaves_curves_apart_and_visible():
    for name in "sweep", "history":
        first, second, *_ = PLOTTED[name]().plot("r--").lines[0, 0]
        assert first.get_linestyle() != second.get_linestyle()
    assert PLOTTED["bursts"]().plot("r--").lines[1, 0][0].get_marker() != "None"


@pytest.mark.parametrize(
    "text, renders",
    [
        (r"$\theta_1$ (rad)", True),
        (r"$\nosuch$", False),
        ("cost in $", False),
        ("$a_$", False),
        ("$$", False),
        (r"$\hspace{99999999}x$", False),
        ("$" + "{" * 140 + "x" + "}" * 140 + "$", False),
    ],
)
def test_mathtext_renders_and_other_text_shows_as_typed(text, renders):
    plant = ct.ss(0.5, 1, 1, 0, dt=True, outputs=[text])
    run = cm.lossy_response(plant, 0.1, 0.8, timepts=5, initial_state=1, rng=0)
    plot = run.plot(title=text, label=text)
    plot.figure.canvas.draw()
    cm.mare_sweep(plant, 1, 1, [0.9]).plot(label=text).figure.canvas.draw()
    for drawn in plot.axes[0, 0].get_title(), plot.axes[1, 0].get_ylabel():
        assert is_math_text(drawn) == renders
        assert drawn.replace(r"\$", "$") == text


@pytest.mark.parametrize("trials", [1, 3])
def test_python_control_plots_a_lossy_response(trials):
    plant = cm.plants.double_integrator()
    run = cm.lossy_response(plant, K, 0.8, timepts=20, initial_state=[1, 0], trials=trials, rng=0)
    plot = ct.time_response_plot(run, plot_inputs=True, overlay_traces=True)
    np.testing.assert_array_equal(plot.lines[2, 0][-1].get_ydata(), run.u[0, -1])
    plt.close("all")
    assert len(ct.TimeResponseList([run, run]).plot().lines[0, 0]) == 2
    assert ct.combine_time_responses([run, run]).ntraces == 2 * trials
    with pytest.raises(ControlArgument, match="time_response_plot"):
        run.plot(plot_inputs=False)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_legend_stays_inside_the_callers_figure(layout):
    figure, axis = plt.subplots(layout=layout)
    legend = cm.PacketTrace([0, 0.01, np.inf], period=0.03).plot(ax=axis, label="office").legend
    figure.draw_without_rendering()
    assert legend.get_window_extent().x1 <= figure.bbox.x1

import numpy as np
import pytest

import control_mare as cm


def test_a_long_trace_keeps_its_peak_and_its_losses():
    latency = np.full(100_000, 0.01)
    latency[[777, 50_001]] = 2.0, np.inf
    curve, losses = cm.PacketTrace(latency, period=0.5).plot().lines[0, 0]
    assert len(curve.get_xdata()) < 5000
    assert [388.5, 2.0] in curve.get_xydata().tolist()
    assert losses.get_xdata().tolist() == [25000.5]
    assert curve.axes.get_xlabel() == "Packet number times period (s)"


def test_a_fitted_link_has_the_outages_of_its_trace():
    plot = cm.MarkovLink.from_trace([0, 1, 1, 0, 1, 1, 1, 0]).plot()
    for line in plot.lines[0, 0]:
        assert line.get_ydata() == pytest.approx([2 / 8, 1 / 8])
    for line in plot.lines[1, 0]:
        assert line.get_xydata() == pytest.approx(np.array([[0, 5 / 8]]))


def test_two_states_give_geometric_outages():
    link = cm.GilbertElliott(p_fail=0.125, p_recover=0.5)
    chain, trace = link.plot(trace=[1, 0, 0, 0]).lines[0, 0]
    assert chain.get_ydata()[:3] == pytest.approx([0.1, 0.05, 0.025])
    assert trace.get_ydata() == pytest.approx([0.25] * 3)


@pytest.mark.filterwarnings("error")
def test_extremes_draw():
    perfect = cm.GilbertElliott(p_fail=0, p_recover=1), cm.MarkovLink.from_trace([1, 1])
    for link in (*perfect, cm.PacketTrace([np.inf, np.inf])):
        plot = link.plot()
        plot.figure.canvas.draw()
        assert not np.isfinite(plot.lines[0, 0][0].get_ydata()).any()

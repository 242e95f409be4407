"""A survey's map of the device."""

import numpy as np
from matplotlib.collections import LineCollection

from qiskit_experiments_mcmcb import MCMSimulator, device_survey
from test.helpers import noise


def test_the_map_colours_only_a_real_asymmetry_and_keeps_each_bar_under_its_panel():
    """An X on the control lowers ZZ and leaves ZI alone; one on the target lowers both."""
    errors = {("cx", (0, 1)): {"IX": 0.01}, ("cx", (1, 2)): {"XI": 0.01}}
    simulator = MCMSimulator(noise(gate_errors=errors), num_qubits=3, seed=1)
    survey = device_survey(simulator, [(0, 1), (1, 2)], depths=[2, 8, 20], seed=1)
    figure = survey.run().block_for_results().figure(0).figure
    figure.draw_without_rendering()
    (asymmetry,) = (axes for axes in figure.axes if axes.get_title() == "Pair asymmetry")
    place = {text.get_text(): text.get_position() for text in asymmetry.texts}
    _, coloured, grey = (c for c in asymmetry.collections if isinstance(c, LineCollection))
    assert np.allclose(coloured.get_segments(), [[place["0"], place["1"]]])
    assert np.allclose(coloured.get_array(), 0.02, atol=0.003)
    assert np.allclose(grey.get_segments(), [[place["1"], place["2"]]])
    for panel in (axes for axes in figure.axes if axes.get_title() != "Quality"):
        (bar,) = panel.child_axes
        box, own = panel.get_window_extent(), bar.get_window_extent()
        assert abs(box.x0 + box.x1 - own.x0 - own.x1) < 1 and 0 < box.y0 - own.y1 < 0.2 * figure.dpi

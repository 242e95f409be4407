"""What the figures say, and where."""

import numpy as np
from matplotlib.collections import LineCollection
from qiskit.circuit.library import CXGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    device_survey,
)

from .helpers import TINY, noise


def test_an_mcm_is_named_by_the_qubits_that_it_measures():
    experiment = MCMCycleBenchmark([2, 0, 1], [0], paulis=["IZI", "ZII"], seed=1, **TINY)
    data = experiment.run(MCMSimulator(noise(), seed=1)).block_for_results()
    decays, fidelities = (data.figure(k).figure for k in (0, 1))
    assert fidelities.axes[0].get_title() == "MCM on qubit 0, beside qubits 2, 1"
    assert "MCM on qubit 0, beside" in decays.get_suptitle()


def test_decays_are_few_explained_and_on_their_own_depths():
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), num_samples=4, seed=1)
    experiment.analysis.plotter.set_figure_options(xlabel="Layers")
    data = experiment.run(MCMSimulator(noise(), seed=1)).block_for_results()
    figure, curves = data.figure(0).figure, data.artifacts("curve_data").data.dataframe
    assert (
        "P ↔ Q is" in figure.get_supxlabel() and "last letter is qubit 0" in figure.get_supxlabel()
    )
    for axes in figure.axes:
        assert 0 < len(axes.get_legend().texts) <= 7 and axes.get_xlabel() == "Layers"
        own = curves[curves.series_name.str.contains("MCM") == ("MCM" in axes.get_title())]
        assert own.xval.max() < axes.get_xlim()[1] < 1.1 * own.xval.max()
    products = {text.get_text() for text in figure.axes[1].get_legend().texts}
    assert any(label.startswith("ZI ↔ ZZ") for label in products)


def test_the_map_colours_only_a_real_asymmetry_and_keeps_each_bar_under_its_panel():
    """An X on the control lowers ZZ and leaves ZI alone; one on the target lowers both."""
    errors = {("cx", (0, 1)): {"IX": 0.01}, ("cx", (1, 2)): {"XI": 0.01}}
    simulator = MCMSimulator(noise(gate_errors=errors), num_qubits=3, seed=1)
    survey = device_survey(simulator, [(0, 1), (1, 2)], depths=[2, 8, 20], seed=1)
    figure = survey.run().block_for_results().figure(0).figure
    figure.draw_without_rendering()
    asymmetry = figure.axes[0]
    place = {text.get_text(): text.get_position() for text in asymmetry.texts}
    _, coloured, grey = (c for c in asymmetry.collections if isinstance(c, LineCollection))
    assert np.allclose(coloured.get_segments(), [[place["0"], place["1"]]])
    assert np.allclose(coloured.get_array(), 0.02, atol=0.003)
    assert np.allclose(grey.get_segments(), [[place["1"], place["2"]]])
    for panel in (axes for axes in figure.axes if axes.get_title() != "Quality"):
        (bar,) = panel.child_axes
        box, own = panel.get_window_extent(), bar.get_window_extent()
        assert abs(box.x0 + box.x1 - own.x0 - own.x1) < 1 and 0 < box.y0 - own.y1 < 0.2 * figure.dpi

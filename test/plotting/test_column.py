"""Figures at the size of a journal's column."""

import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from qiskit.circuit.library import CXGate, CZGate
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    device_survey,
    draw_pattern_transfer_graph,
    fit_to_column,
    flip_statistics,
)
from test.flip_records import Device, as_iq, in_turn
from test.helpers import TINY, noise

NAMES = (
    *("decays", "fidelities", "error_rates", "error_budget", "device_map", "graph"),
    *("histogram", "run_lengths", "correlations", "rates", "clouds"),
)


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    service = SQLiteExperimentService(tmp_path_factory.mktemp("column") / "runs.db")
    errors = {("cz", (0, 1)): {"IX": 0.004, "ZZ": 0.002}}
    simulator = MCMSimulator(noise(gate_errors=errors), two_qubit_gate="cz", seed=1)
    gate = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="auto", precision=2e-3, seed=1)
    data = gate.run(simulator).block_for_results()
    service.save(data)
    return ExperimentData.load(data.experiment_id, service)


@pytest.fixture(scope="module")
def figures(loaded):
    survey = device_survey(MCMSimulator(noise(), num_qubits=3, seed=1), [(0, 1), (1, 2)], **TINY)
    quiet, noisy = (Device(before=(p, p), misread=(0.003, 0.003)) for p in (0.01, 0.03))
    record = as_iq(in_turn([(quiet, 15), (noisy, 15)], 1, rounds=20), 1)
    found = flip_statistics(**record).figures("Qubit 3")
    for data in (analyze(loaded), survey.run().block_for_results()):
        found |= {name: data.figure(name).figure for name in data.figure_names}
    found["graph"] = draw_pattern_transfer_graph(CXGate())
    return {name: next(found[key] for key in found if key.startswith(name)) for name in NAMES}


@pytest.mark.parametrize("width", [3.4, 7])
@pytest.mark.parametrize("name", NAMES)
def test_all_of_a_figure_is_on_the_page_and_legible(figures, name, width):
    figure = fit_to_column(figures[name], width)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert figure.get_figwidth() == width
    assert drawn.x0 > -0.01 and drawn.x1 < width + 0.01
    assert drawn.y0 > -0.01 and drawn.y1 < figure.get_figheight() + 0.01
    panels = [axes for axes in figure.axes if axes.get_subplotspec()]
    assert len(panels) == sum(bool(axes.get_subplotspec()) for axes in figures[name].axes)
    assert min(axes.get_window_extent().width for axes in panels) > 1.2 * figure.dpi
    boxes = [artist.get_tightbbox() for artist in (*panels, *figure.legends, *figure.texts)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    for axes in panels:
        labels = [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.get_xticklabels()]
        assert all(6 <= label.get_fontsize() <= 8 for label in labels)


def test_the_chosen_panels_keep_their_data_and_the_original_is_left_alone(figures):
    decays = figures["decays"]
    size, num_panels = tuple(decays.get_size_inches()), len(decays.axes)
    figure = fit_to_column(decays, panels=[2, 0])
    for axes, number in zip(sorted(figure.axes, key=lambda a: -a.bbox.y0), (2, 0), strict=True):
        assert np.array_equal(axes.lines[0].get_xydata(), decays.axes[number].lines[0].get_xydata())
    assert (tuple(decays.get_size_inches()), len(decays.axes)) == (size, num_panels)
    figure.savefig(file := io.BytesIO(), format="pdf")
    assert b"/MediaBox [ 0 0 244.8 " in file.getvalue()  # 3.4 inches in points


def test_a_colour_bar_goes_with_its_panel(figures):
    assert len(fit_to_column(figures["correlations"], panels=[0]).axes) == 1
    assert len(fit_to_column(figures["correlations"], panels=[1]).axes) == 2


def test_bad_input_is_named(loaded, figures):
    with pytest.raises(TypeError, match=r"not bytes.*analyze\(data\)"):
        fit_to_column(loaded.figure(0))
    with pytest.raises(ValueError, match=r"width, in inches, must be .* not 86"):
        fit_to_column(figures["graph"], 86)
    for panels in ([], [1], [0, 0]):
        with pytest.raises(ValueError, match="panels must be different numbers from 0 to 0"):
            fit_to_column(figures["graph"], panels=panels)
    with pytest.raises(ValueError, match="has no panel"):
        fit_to_column(Figure())

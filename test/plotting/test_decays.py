"""The figure of a run's decays."""

from qiskit.circuit.library import CXGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from test.helpers import noise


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

"""The drawing of the pattern transfer graph."""

from qiskit.circuit.library import CXGate

from qiskit_experiments_mcmcb import draw_pattern_transfer_graph
from test.truth import labels


def test_drawing_names_every_pauli():
    texts = " ".join(t.get_text() for t in draw_pattern_transfer_graph(CXGate()).axes[0].texts)
    assert all(label in texts for label in labels(2)[1:])

"""One run over the couplers of a device."""

from itertools import combinations, pairwise

import pytest
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import CompositeAnalysis
from qiskit_ibm_runtime.fake_provider import FakeCairoV2, FakePittsburgh, FakeSherbrooke

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleAnalysis,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
)
from test.helpers import (
    CHANNEL,
    OTHER_CHANNEL,
    PULSE_ERROR,
    SMALL,
    TINY,
    assert_recovered,
    noise,
    qubits_of,
    rows,
)
from test.truth import dense_fidelities, labels

ERRORS = {
    ("cz", (0, 1)): CHANNEL,
    ("cz", (1, 2)): OTHER_CHANNEL,
    ("cz", (2, 3)): dict.fromkeys(labels(2)[1:], 1 / 16),
    ("cz", (3, 4)): {"IX": 0.01},
    ("cz", (4, 5)): dict.fromkeys(labels(2)[1:], 0.04),
}


def line():
    return MCMSimulator(noise(gate_errors=ERRORS), coupling_map=list(pairwise(range(6))), seed=1)


@pytest.fixture(scope="module")
def surveyed():
    survey = device_survey(line(), seed=1, **SMALL)
    return survey, survey.run(shots=500).block_for_results()


def test_good_pairs_are_right_beside_a_bad_one(surveyed):
    table = rows(surveyed[1])
    for pair in [(0, 1), (1, 2), (3, 4)]:
        own = table[[qubits_of(row) == pair for row in table.itertuples()]]
        truth = dense_fidelities(CZGate(), {("cz", (0, 1)): ERRORS["cz", pair]}, PULSE_ERROR)
        assert_recovered(own, truth, 0.002)


def test_the_table_and_the_map(surveyed):
    table = survey_table(surveyed[1]).set_index("qubits")
    assert table.quality.to_dict() == {
        (0, 1): "good",
        (1, 2): "good",
        (3, 4): "good",
        (4, 5): "bad",
        (2, 3): "skipped",
    }
    row = table.loc[[(3, 4)]].iloc[0]
    assert abs(row.pair_asymmetry) == pytest.approx(0.02, abs=0.003)
    assert row.process_infidelity == pytest.approx(0.01 + 4 * PULSE_ERROR, abs=0.0005)
    first = table.iloc[0]
    assert (first.readout_error_0, first.readout_error_1) == pytest.approx(
        (0.005, 0.011), abs=0.001
    )
    (name,) = surveyed[1].figure_names
    panels = surveyed[1].figure(name).figure.axes
    (legend,) = (axes.get_legend() for axes in panels if axes.get_title() == "Quality")
    assert [text.get_text() for text in legend.texts] == ["good (3)", "bad (1)", "skipped (1)"]


@pytest.mark.thorough
def test_the_frameworks_own_analysis_reads_the_same_circuits(surveyed):
    survey, data = surveyed
    stock = CompositeAnalysis(
        [CliffordMCMCycleAnalysis() for _ in range(4)], generate_figures="never"
    )
    again = survey.analysis.run(data, estimator="decay", plot=False)
    assert set(rows(again).estimator) == {"decay"}
    stock.set_options(estimator="decay", broadcast=True)
    expected = [v.n for v in rows(again).value[:45]]
    assert [v.n for v in rows(stock.run(data)).value[:45]] == pytest.approx(expected)
    assert (
        survey_table(analyze(data, plot=False)).quality.tolist()
        == survey_table(data).quality.tolist()
    )


def test_a_pair_without_data_gets_a_bad_row(surveyed):
    survey, data = surveyed
    partial = survey._initialize_experiment_data()
    partial.add_data([d for d in data.data() if 0 not in d["metadata"]["composite_index"]])
    table = survey_table(survey.analysis.run(partial).block_for_results()).set_index("qubits")
    assert "no data" in table.reason.iloc[0] and table.quality.iloc[1] == "good"


@pytest.mark.parametrize(
    ("fake", "distance"),
    [(FakePittsburgh, 1), (FakePittsburgh, 3), (FakeSherbrooke, 2), (FakeCairoV2, 2)],
)
def test_groups_cover_the_device_and_keep_their_distance(fake, distance):
    backend = fake()
    survey, coupling = device_survey(backend, distance=distance), backend.coupling_map
    pairs = [experiment.physical_qubits for experiment in survey.component_experiment()]
    assert sorted(i for group in survey.groups for i in group) == list(range(len(pairs)))
    assert {frozenset(p) for p in [*pairs, *survey.skipped]} >= set(map(frozenset, coupling))
    gates = [name for name in ("cx", "cz", "ecr") if name in backend.target]
    for pair in pairs:
        assert any(backend.target[g][pair].error < 0.5 for g in gates if pair in backend.target[g])
    assert survey.skipped
    coupling.make_symmetric()
    for group in survey.groups:
        for i, j in combinations(group, 2):
            assert (
                min(coupling.distance_matrix[a, b] for a in pairs[i] for b in pairs[j]) >= distance
            )


def test_pairs_of_a_group_run_in_step_with_their_own_twirls():
    survey = device_survey(FakePittsburgh(), [(0, 1), (5, 6), (9, 10)], num_samples=2, seed=1)
    assert survey.groups == [[0, 1, 2]]
    for circuit in survey.circuits()[:40]:
        parts = circuit.metadata["composite_metadata"]
        assert len({(part["setting"], part["xval"]) for part in parts}) == 1
        assert len(parts[0]["flips"]) < 8 or len({part["flips"] for part in parts}) == 3


def test_options_reach_the_components():
    survey = device_survey(line(), [(1, 0)], **TINY)
    survey.set_experiment_options(dynamical_decoupling=True, max_circuits=100)
    assert any("delay" in circuit.count_ops() for circuit in survey.circuits())
    assert survey.plan().num_jobs == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"couplers": [(0, 2)]}, r"\[0, 2\] is not a coupler"),
        ({"couplers": [(2, 3)]}, "No coupler is left"),
        ({"distance": 0}, "distance must be at least 1"),
    ],
)
def test_bad_surveys_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        device_survey(line(), **arguments)

---
upgrade:
  - |
    Every cycle benchmark ends with a few circuits for the signs of its fidelities: 4 for a CZ, and 4
    for each set of measured qubits. All other circuits of a seed stay as they were. The fidelities of
    stored runs have a ``note`` that their signs were not seen.
fixes:
  - |
    A gate or an MCM that adds a stray Pauli, such as a local phase that is off by π, no longer passes
    for a good one. Its fidelities are negative, a ``note`` names the Pauli, and the exports and the
    mitigation either hold it or refuse the run.
  - |
    With few twirls, coherent error no longer makes a gate look better than it is, with error bars that
    are too small. A ``note`` says when the twirls scatter as under coherent error. Stored runs gain
    both when they are analysed again.

---
features:
  - |
    ``flip_statistics`` takes floats, ±1, nullable pandas columns, lists of bit strings, missing
    readings, three levels, IQ points and single long traces. Its result prints as a table, and
    ``figures()`` draws it.
  - |
    The Markovianity test finds steps in the rates: see ``change_points``, ``stretches`` and the
    figure ``rates``. ``flip_fidelity`` has the extras ``flip_from_0`` and ``flip_from_1``.
  - |
    ``runs()``, ``list`` and the report show each Markovianity test's ``verdict``.
upgrade:
  - |
    Rates from a chain that the data reject now have bad quality. A qubit without
    leakage no longer has bad results. Run ``analyze`` on a saved run to judge it again.
  - |
    Shots of over 1,024 rounds are analysed in pieces, and the histogram is that of a piece.
fixes:
  - |
    Masked readings are no longer used as data, and a transposed array gets no verdict.

---
features:
  - |
    The command ``mcmcb`` also runs surveys and Markovianity tests, and runs on IBM's devices with
    ``--ibm``. ``show``, ``analyze`` and ``export`` work on stored runs.
  - |
    The cycle analyses take ``p0``, ``bounds`` and ``fixed_parameters``, and every analysis takes
    ``extra``. ``fit_summary`` has the amplitudes' errors.
  - |
    A loaded run has its ``experiment``, which can be run again. A large run loads in seconds.
  - |
    Queries filter by ``gate`` and ``assumption``, and say what exists when a name nearly matches.
    Labels may be in lower case or a ``PauliList``.
  - |
    In the report each run has a link, results have columns, a survey opens on its pairs, and tables
    can be downloaded.
upgrade:
  - |
    ``--tag``, ``--backend``, ``--qubits``, ``--gate`` and ``--assumption`` before ``list`` or
    ``report`` now filter the runs. They were ignored.
fixes:
  - |
    A decay whose fit has not converged makes its results bad.
  - |
    The figure of the decays has fewer curves and explains them. The device map leaves an asymmetry
    grey unless it is significant. An MCM's figures tell measured qubits from their neighbours.

---
features:
  - |
    ``mcmcb markov FILE`` reads a table by its header: index and time columns, ``I,Q``, ``I0,Q0,I1,Q1``,
    all I before all Q, and the long form ``shot,round,value``. ``flip_statistics`` reads a DataFrame in
    the same way. The command prints how it read the file, and ``--header``, ``--columns``,
    ``--qubits``, ``--readings``, ``--rows``, ``--rounds``, ``--first-round`` and ``--decimal`` override
    each choice. Text is read about as fast as by ``numpy.loadtxt``.
  - |
    ``mcmcb markov FILE`` reads MATLAB, netCDF and HDF5 files, and packed bytes. HDF5, netCDF 4 and
    MATLAB 7.3 need ``pip install 'qiskit-experiments-mcmcb[hdf5]'``.
upgrade:
  - |
    Numbers that look like packed bits, or like I and Q without a header, are refused and not analysed as
    voltages. If they are voltages, pass ``--readings voltages``, or ``record + 0j`` in Python.
fixes:
  - |
    An index or a time column is not taken for readings, and round 0 of a ``.01`` file is its leftmost
    bit, as in stim. Analyse such files again.
  - |
    A record that never shows one of the two states has no good rates. A damaged, foreign or huge file
    gets one clear line, and a ``$`` may be in a file's name.

---
features:
  - |
    Samplers get one parametrised circuit for each setting and depth, so uploads are several times
    smaller. A survey takes half the time and a quarter of the memory.
  - |
    ``analyze([a, b])`` pools runs, live or loaded, whatever their shots, twirls and depths.
  - |
    Backends with ``r``, ``rx``, ``ry`` or ``u`` in place of ``sx`` run, and a native ``rzz(π/2)`` is
    benchmarked as itself.
  - |
    Each result has the column ``benchmark``, which names its experiment. The exports and
    ``ConsistentNoiseModel`` take ``gate=`` to choose among several on the same qubits.
  - |
    Jobs are tagged with the run's id. ``dry_run``, ``job_tags``, ``max_execution_time`` and
    ``rep_delay`` reach IBM's service, also beside ``sampler=``.
upgrade:
  - |
    Check earlier results from any device that is not IBM's. Unless you passed
    ``backend_run=True``, they came from a simulation by Aer. ``run`` now calls the backend itself,
    fake ones too, and a stock composite experiment asks for ``backend_run=True``.
  - |
    A run option that cannot be applied is now an error, as are IQ output, ``init_qubits=False``,
    an MCM that resets, and shots or delays outside the backend's range.
  - |
    A Sampler of your own must accept PUBs with arrays of parameter values. Read such jobs with
    ``analyze``, or add them to an ``ExperimentData``; they have a result for each template.
  - |
    ``analyze`` now keeps the options that a run was last analysed with. Name ``assumption``,
    ``estimator`` or ``plot`` to change them.
  - |
    ``plan().qpu_seconds`` now includes each shot's reset and 2 s for each job.
  - |
    ``MCMSimulator`` gives other samples than before for the same seed.
fixes:
  - |
    Circuits that are added to a loaded run no longer replace its stored shots, and a run that was
    never analysed is saved with its shots.
  - |
    An error or an interruption during submission leaves the jobs that were sent. A failed download
    is tried again, and a failed circuit leaves the rest analysed.
  - |
    Shots that are given twice count once.
  - |
    ``analyze`` keeps job ids, dates, tags, notes and other experiments' results.
  - |
    ``survey_table`` and the exports no longer mix two gates on one pair, or fail beside other
    experiments.
  - |
    The report and the command line's figures no longer replace files of another kind.
  - |
    The memory check respects the limits of the process and of its container.

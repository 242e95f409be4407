---
features:
  - |
    Drift is followed by the times of IBM's chunks, which are saved with the shots.
  - |
    ``mcmcb`` has ``--dry-run``, ``--max-execution-time``, ``--mcm-instruction`` and ``--allow-faulty``.
    ``mcmcb analyze`` fetches a run by its id, and names the jobs that are missing.
  - |
    A gate that shows implausibly little decay, as when a compiler cancels the cycles, is marked bad.
upgrade:
  - |
    A coupler that the calibration reports dead is refused. Set ``allow_faulty=True`` to run it.
  - |
    The pairs of a survey wait for each other in every round. That wait is part of their fidelities, so
    runs with different waits are not pooled.
  - |
    ``plan().qpu_seconds`` allows 2 s for each sub-job, not for each job.
fixes:
  - |
    Network errors no longer end the wait for a job. Ctrl-C ends the command at once and says how to
    fetch the jobs, and a command whose jobs all failed exits with an error.
  - |
    The package imports where Numba cannot write a cache.
  - |
    A large survey takes less memory to submit.

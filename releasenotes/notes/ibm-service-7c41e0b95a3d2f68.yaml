---
features:
  - |
    A dry run shows IBM's own figure for the usage. ``run(dry_run=True)`` waits for it, and keeps it
    as ``data.metadata["usage_seconds"]``.
  - |
    A run records its backend's ``calibration_id``, and ``--calibration-id`` chooses one on the
    command line. Runs in which it differs are not pooled, and comparing them draws a warning. Runs
    that did not record it count as the default calibration.
  - |
    ``mcmcb survey --model sparse`` learns whole layers with their cross-talk.
fixes:
  - |
    Jobs for IBM's devices keep their smallest chunk under 300 circuits, so that the service can cut
    them up. A long run has a few more twirls of its rarest circuits for that, and may take more
    jobs.
  - |
    A short ``rep_delay`` makes a planned run cheaper. It could make a monitored run dearer.
  - |
    ``mcmcb analyze`` finds a run's jobs in any instance of the account.

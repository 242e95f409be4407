---
features:
  - |
    ``mitigate`` and ``estimator`` take ``method="pea"``, which amplifies the learned noise and
    extrapolates to none. It reaches circuits whose overhead rules out PEC, dynamic ones too. Its
    error holds the extrapolation's, and its value has a ``quality`` and a ``plot()``.
  - |
    The estimator shares its samples among the terms by their weight and variance, and sends all PUBs
    and parameter sets in shared jobs. It warns before the first job if the model's own error is above
    ``precision``.
  - |
    The estimator's results have ``circuit_metadata``, and its job has ``job_ids`` and a ``cancel()``
    that reaches the device. Models, estimators and finished jobs can be copied and pickled.
upgrade:
  - |
    The estimator's error from sampling is close to ``precision``, where for a sum it was often
    several times smaller. Ask for the precision that you need. Seeded mitigations draw other twirls.
fixes:
  - |
    The estimator's time and memory grow linearly with the number of observables.

---
features:
  - |
    ``device_survey(model="sparse")`` learns whole layers with their cross-talk: the fewest that cover
    the couplers, or those of a ``circuit``. ``ConsistentNoiseModel`` and ``compare`` take its run.
  - |
    Each gate of a sparse model has the result ``crosstalk``, and a row in ``survey_table`` that splits
    its error into that and its ``own_error``.

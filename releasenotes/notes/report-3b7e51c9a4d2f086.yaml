---
features:
  - |
    The report opens on a map of the device as it was last measured, with the worst couplers and what
    got worse or better. A coupler has its own page, with its budget, history, figures and results.
    Filters are exact and stay in the address, and the page suits a phone, a dark theme and a keyboard.
  - |
    ``mcmcb compare`` gives the cause of each gate's change in a sentence, and finds a baseline for a
    survey that skipped some couplers. ``mcmcb show --qubits`` gives a coupler's answer.
  - |
    ``fit_to_column`` redraws any figure of a run at the width of a journal's column.
fixes:
  - |
    The report has the baselines, sentences and errors of ``mcmcb show`` and ``mcmcb compare``. A
    re-analysis is not compared with its own original, and adds no point to a history. Results that are
    bad in either run are not counted as unchanged.

---
features:
  - |
    Runs with a goal take less QPU time. A survey groups its pairs by their noise and their duration, and sends one
    job for each group if the memory allows.
  - |
    A large survey is analysed on all cores. The analysis option ``workers`` and ``mcmcb survey --workers`` set the
    number of processes. Planning, ``service.save`` and the simulation of a ``ParallelExperiment`` are faster.
upgrade:
  - |
    A pair with over 2.5 times the median pair's error is not held to a survey's ``precision``. ``plan().notes``
    names such pairs; survey them apart if you need them.

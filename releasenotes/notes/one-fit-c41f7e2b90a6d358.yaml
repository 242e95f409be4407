---
features:
  - |
    ``DeviceNoise.leak_with_flip`` is a gate's leak that flips the partner, as in a CZ's 11 → 20.
    ``to_device_noise`` learns it from monitored runs.
  - |
    ``ConsistentNoiseModel``, ``to_device_noise`` and ``to_layer_noise_model`` use the fit that a
    run's analysis has made, and so no longer take that time again.
fixes:
  - |
    ``mcmcb --version`` and ``__version__`` give the installed version.
  - |
    A plan's expected errors follow the analysis for ``protocol="standard"`` on gates with long
    orbits, for monitored decays at named depths under 24, and for an analysis that was replaced.

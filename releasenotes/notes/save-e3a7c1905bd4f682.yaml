---
features:
  - |
    ``SQLiteExperimentService.save(data)`` saves a whole run in one call, with its child experiments.
    It waits for the analysis, raises if the save fails, and can copy a loaded run to another database.

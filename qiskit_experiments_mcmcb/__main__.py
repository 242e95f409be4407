"""``python -m qiskit_experiments_mcmcb``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())

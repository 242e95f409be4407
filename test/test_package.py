import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit.circuit.library import CZGate

import qiskit_experiments_mcmcb as mcmcb
from test.helpers import assert_close

API, OPTIONS, README = (
    (Path(__file__).parents[1] / name).read_text(encoding="utf-8")
    for name in ("docs/api.md", "docs/options.md", "README.md")
)


@pytest.mark.parametrize("name", mcmcb.__all__)
def test_a_public_name_has_an_example_and_is_in_the_manual(name):
    assert ">>>" in getattr(mcmcb, name).__doc__
    assert re.search(rf"\.\. auto\w+:: {name}\b", API)


def test_every_option_is_in_the_manual():
    gate, test = (
        mcmcb.CliffordMCMCycleBenchmark([0, 1], CZGate()),
        mcmcb.BinomialMarkovianityTest([0]),
    )
    names = {
        name for own in (gate, test) for name in (*own.experiment_options, *own.analysis.options)
    }
    assert {name for name in names if f"`{name}`" not in OPTIONS} == set()


def test_the_readme_leads_to_a_mitigated_value():
    names = {}
    exec(re.search("```python(.*?)```", README, flags=re.S)[1], names)
    assert names["noisy"].n < 0.9
    assert_close(names["mitigated"], 1, 0.025)  # most of it from the few shots that measure SPAM


def test_it_imports_where_no_folder_can_be_written(tmp_path):
    source = Path(mcmcb.__file__).parent
    shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for in_the_way in (tmp_path / source.name / "markov" / "__pycache__", tmp_path / "home"):
        in_the_way.touch()
    kept = {k: x for k, x in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    code = f"from {source.name}.markov import engine; print(engine.__file__)"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env={**kept, "HOME": str(in_the_way)}, text=True
    )
    assert printed.startswith(str(tmp_path))

import re
from pathlib import Path

import pytest

import qiskit_experiments_mcmcb as mcmcb

API = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", mcmcb.__all__)
def test_a_public_name_has_an_example_and_is_in_the_manual(name):
    assert ">>>" in getattr(mcmcb, name).__doc__
    assert re.search(rf"\.\. auto\w+:: {name}\b", API)

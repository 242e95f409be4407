"""Sphinx configuration."""

import shutil
from pathlib import Path

HERE = Path(__file__).parent
shutil.rmtree(HERE / "tutorials", ignore_errors=True)
shutil.copytree(HERE.parent / "tutorials", HERE / "tutorials")

project = "qiskit-experiments-mcmcb"
extensions = ["myst_nb", "reno.sphinxext", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "conf.py", "jupyter_execute"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [
    (f"{kind} Options", "params_style") for kind in ("Experiment", "Analysis", "Run")
]
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"
nb_output_folder = "_build/notebooks"

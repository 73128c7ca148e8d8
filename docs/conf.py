"""Sphinx settings. The case studies run as notebooks; PML_SMALL=1 runs them at a small size."""

import os
from pathlib import Path

import pymc_lattice

project = html_title = "pymc-lattice"
copyright = "the pymc-lattice developers"
release = pymc_lattice.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
templates_path = ["_templates"]
exclude_patterns = [
    "_build",
    "conf.py",
    "case_studies/benchmarks",
    "case_studies/output",
    "case_studies/settings.py",
]

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_kernel_rgx_aliases = {".*": "python3"}
nb_execution_mode = "cache"
nb_execution_timeout = 1800
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove"
os.environ["PML_OUTPUT"] = str(Path(__file__).parent / "_build" / "output")
os.environ.pop("MPLBACKEND", None)  # another back end would leave the pictures out

html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 6}
html_show_sourcelink = False

"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import fsplbm

project = "fsplbm"
release = fsplbm.__version__
copyright = "2026, the fsplbm developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_custom_sections = ["Returns"]  # prose, not a list of typed values
default_role = "literal"

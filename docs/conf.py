"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import invreg

project = "invreg"
author = "The invreg developers"
release = invreg.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_theme_options = {
    "page_width": "1180px",
    "body_max_width": "none",
    "description": "Invariance-based regression tests",
}
html_static_path = ["_static"]
html_show_copyright = False

"""The manual. Its source is the whole repository, so that links work there as they do here."""

from pathlib import Path

import vip_rsm

project, release = "vip_rsm", vip_rsm.__version__
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/generated/*.rst",
    "tutorials/*.ipynb",
]
extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
templates_path = [str(Path(__file__).with_name("templates"))]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make tutorials` stores their outputs, and the tests run them

html_theme = "pydata_sphinx_theme"
html_title = f"vip_rsm {release}"
html_show_copyright = False
html_theme_options = {"header_links_before_dropdown": 1, "navbar_center": []}
html_sidebars = {"**": ["globaltoc.html"]}

"""Sphinx's settings. `make docs` builds the manual, and any warning fails the build."""

import sys
from importlib.metadata import version as installed
from pathlib import Path

sys.path.append(str(Path(__file__).parent))

project = "hpcmmc"
release = installed("hpcmmc")
extensions = [
    "from_source",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
]
default_role = "py:obj"

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebook, and `make gallery` renews its outputs

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
smartquotes = False  # or --resume would get a dash

html_theme = "furo"
html_title = f"hpcmmc {release}"
html_show_copyright = False
html_math_renderer = "mathml"

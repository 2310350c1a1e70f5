"""The site: `pip install ".[docs]" && sphinx-build docs site`."""

project = "xr-spatialqr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "code"
napoleon_use_rtype = False

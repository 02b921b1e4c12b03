"""Sphinx's settings for the manual. `make docs` builds it."""

from jaxce.version import __version__

project = html_title = "jaxce"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give shapes, which say more than JAX's long aliases.
autodoc_preserve_defaults = True
napoleon_use_ivar = True

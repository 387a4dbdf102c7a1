"""Build the site with `./run exec sphinx-build -W docs build/site`."""

import tbfa_jax

project = "tbfa_jax"
release = tbfa_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
html_theme = "furo"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def _skip_bare_fields(app, what, name, member, skip, options):
    """A named tuple's docstring describes its fields, and scikit-learn its own methods."""
    bare = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return skip or bare or name.endswith("_request") or None


def setup(app):
    app.connect("autodoc-skip-member", _skip_bare_fields)

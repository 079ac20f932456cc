"""Settings of Sphinx, for `make docs`. The source folder is the repository, so its relative links hold on the site."""

import sys
from pathlib import Path

import mckendrick

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "mckendrick"
copyright = "the mckendrick developers"
release = mckendrick.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "contents", "mathml"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]  # not even searched

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # only dashes: a prime or a quote stays as typed

default_role = "py:obj"  # `r0` in a docstring becomes a link
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types, in a user's words
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = html_css_files = ["style.css"]
html_copy_source = False

"""Settings for the site, which `make docs` builds without a network.

Sphinx reads from the repository's root, so that a relative link between docs/ and notebooks/ is
the same on the site as on a repository host.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import cpgbayes

project = "cpgbayes"
author = "The cpgbayes developers"
copyright = f"2026, {author}"
release = cpgbayes.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that reading needs no network
    "sphinx_copybutton",
    "docs.extensions.navigation",
    "docs.extensions.reference",
]

root_doc = "docs/index"
include_patterns = ["CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

# Pages are plain Markdown, with equations between dollars and links to headings as on GitHub.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# Notebooks are shown with their saved outputs; `make notebooks` is what runs them.
nb_execution_mode = "off"
nb_merge_streams = True
# In a docstring, a public name between single backticks becomes a link.
default_role = "py:obj"
toc_object_entries_show_parents = "hide"
smartquotes_action = "D"  # dashes only: a curled quote in a docstring could not be pasted as code

html_theme = "pydata_sphinx_theme"
html_title = "cpgbayes"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_domain_indices = False
html_sidebars = {"docs/index": []}
# The figures have white backgrounds, so the site has no dark mode.
html_context = {"default_mode": "light"}
html_theme_options = {
    "navbar_align": "left",
    "navbar_end": [],
    "footer_start": ["copyright"],
    "footer_end": [],
    "secondary_sidebar_items": ["page-toc"],
}

copybutton_exclude = ".linenos, .gp, .go"  # copy an example without its prompts and its output

"""The settings of Sphinx. The site's root is the checkout, so links work as in the files."""

import re

from fesplit.version import VERSION

project, release, copyright = "fesplit", VERSION, "The fesplit developers"
extensions = ["myst_parser", "sphinxcontrib.katex"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
smartquotes = False  # It would turn the dashes of an option into one.
html_theme, html_static_path, html_show_sourcelink = "furo", ["site.css"], False
# Browsers draw MathML themselves, so the site needs nothing from the network.
katex_css_path, katex_options = "site.css", "output: 'mathml'"


def add_contents(app, name, source):
    """Make the site's table of contents from the README's."""
    if name != root_doc:
        return
    for caption, row in re.findall(r"(?m)^\*\*(\w+)\.\*\* (.*(?:\n.+)*)", source[0]):
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", row))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_contents)

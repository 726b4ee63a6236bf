"""Sphinx's settings for the manual. `website.py` gathers the pages and calls Sphinx."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = html_title = "qcm"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]  # A block of code in the language "math" is a formula.
myst_heading_anchors = 4  # Headings down to this level get the anchors that Markdown links use.
smartquotes = False  # It would turn the prime in x' = A(t)x into a quotation mark.

html_theme = "furo"
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"


def write_formula(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write LaTeX as MathML. Browsers draw that themselves, with no script and no network."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        translator.body.append(f'<div style="overflow-x: auto; padding: 0.5em">{formula}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))

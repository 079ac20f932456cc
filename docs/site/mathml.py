"""A Sphinx extension that writes formulas as MathML. Browsers typeset that themselves, so the site needs no script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def typeset(translator, node):
    block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")  # the converter knows it only by this name
    mathml = convert(latex, display="block" if block else "inline")
    for command in re.findall(r"\\[A-Za-z]+", mathml):
        logging.getLogger(__name__).warning("a formula has the unknown command %s", command, location=node)
    translator.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))

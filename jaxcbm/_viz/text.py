"""Names from the user, written such that a figure shows them as they are."""

import html

from .._core.units import labelled


def literal(text: str) -> str:
    """For matplotlib, which would take the text between two dollar signs for a formula."""
    return text.replace("$", r"\$")


def axis_label(name: str, unit: str) -> str:
    return literal(labelled(name, unit))


def literal_html(text: str) -> str:
    """For Plotly, which reads tags, and hands text between dollar signs to MathJax.

    It does not decode the named entity of a quotation mark, and needs none outside a tag.
    """
    return html.escape(text, quote=False).replace("$", "&#36;")

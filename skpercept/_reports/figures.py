"""Matplotlib figures as images for a report.

Each is an SVG image in a data URL. Inside an ``<img>`` element, an SVG image cannot run a script or
fetch a file, whatever text its labels hold.
"""

import base64
import io
import warnings
from typing import NamedTuple, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# At this width two figures fit side by side on a desktop, and one is still legible on a phone.
PANEL_WIDTH_IN = 5.0


class Drawing(NamedTuple):
    """An image for the ``figures`` macro."""

    url: str
    description: str
    width_in: float


def new_axes(height_in: float, width_in: float = PANEL_WIDTH_IN) -> Axes:
    """Return axes on a new figure, made without pyplot, which would keep it and might show it."""
    return Figure(figsize=(width_in, height_in), layout="constrained").add_subplot()


def drawing(ax: Axes, description: str) -> Drawing:
    """Return the whole figure that holds ``ax``, with ``description`` as its alternative text."""
    figure, svg = cast(Figure, ax.figure), io.BytesIO()
    # With a fixed salt and no date, the same figure always gives the same bytes.
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "skpercept"})
    with settings, warnings.catch_warnings():
        # The browser draws the text with its own fonts, so gaps in Matplotlib's do not matter.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    url = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Drawing(url, description, figure.get_figwidth())

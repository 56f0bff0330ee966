"""Figures as images in data URLs, where a browser runs no script and fetches nothing."""

import base64
import io
import warnings
from typing import NamedTuple, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Two of these stand side by side on a desktop, and one is still legible on a phone.
PANEL_WIDTH_IN = 5.0


class Drawing(NamedTuple):
    """What the ``figures`` macro shows."""

    url: str
    description: str
    width_in: float


def new_axes(height_in: float, width_in: float = PANEL_WIDTH_IN) -> Axes:
    """Axes on a figure of their own; pyplot would open a window and keep the figure."""
    return Figure(figsize=(width_in, height_in), layout="constrained").add_subplot()


def drawing(ax: Axes, description: str) -> Drawing:
    """The whole figure that holds ``ax``; ``description`` is for those who cannot see it."""
    figure, svg = cast(Figure, ax.figure), io.BytesIO()
    # A fixed salt and no date make the same figure give the same bytes.
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "skpercept"})
    with settings, warnings.catch_warnings():
        # The browser sets the text, with fonts that Matplotlib may not have.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    url = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Drawing(url, description, figure.get_figwidth())

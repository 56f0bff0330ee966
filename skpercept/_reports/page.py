"""Making a report's images, filling in its template, and writing the file.

All text is escaped. The page's Content Security Policy lets the browser fetch nothing, and run only
the players' script, which it recognises by its hash. Each figure is an SVG image in a data URL.
Inside an ``<img>`` element it cannot run a script or fetch a file, whatever text its labels hold.
"""

import base64
import hashlib
import io
import os
import warnings
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple, cast

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from skpercept import __version__
from skpercept._reports.players import Players
from skpercept._utils import write_atomically

# At this width two figures fit side by side on a desktop, and one is still legible on a phone.
_PANEL_WIDTH_IN = 5.0


class Drawing(NamedTuple):
    """An image for the ``figures`` macro."""

    url: str
    description: str
    width_in: float


def new_axes(height_in: float, width_in: float = _PANEL_WIDTH_IN) -> Axes:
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


def write_page(
    path: str | os.PathLike[str], template: str, *, title: str, players: Players, **values: object
) -> None:
    """Fill in a template that extends ``base.html``. A failure leaves ``path`` as it was."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = files(__package__).joinpath("templates/player.js").read_text(encoding="utf-8")
    page = environment.get_template(template).render(
        title=title,
        version=__version__,
        sounds=players.sounds,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **values,
    )
    write_atomically(path, page.encode("utf-8", errors="replace"))


def common_folder(names: Iterable[str]) -> str:
    """Return the folder that all these files are in, with its final separator, or else "".

    A report leaves it off the file names, because it means nothing to readers on other computers.

    >>> common_folder(["a/b/one.wav", "a/c/two.wav"]) == "a" + os.sep
    True
    """
    try:
        folder = os.path.commonpath([Path(name).parent for name in names])
    except ValueError:  # The paths are partly absolute and partly relative, or on several drives.
        return ""
    return folder.rstrip(os.sep) + os.sep if folder else ""

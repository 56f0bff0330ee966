"""What all the figures share: panels, colours, the frequency axis, and labels from user text."""

import re
from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from numpy.typing import ArrayLike, NDArray

# Okabe and Ito's colours, which people with the common kinds of colour blindness can tell apart.
# Series also differ in their markers or dashes, so that they can be told apart in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = COLOURS[:2]
GREY = "#777777"
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

FREQUENCY_LABEL = "Frequency (Hz)"
LEVEL_LABEL = "Level (dB SPL)"
DISTANCE_UNIT = "(metric's units)"
OFFSET_LABEL = "Tone's frequency relative to the characteristic frequency (bands)"

# By Greenwood's function, position along the cochlea is linear in log(frequency + 146 Hz). The
# axis is therefore about linear below this frequency, and logarithmic above it.
_CORNER_HZ = 146.0
_TICKS_HZ = (100, 500, 1000, 2000, 5000, 10_000, 20_000)

AxesLike = Axes | Sequence[Axes] | NDArray | None


def make_panels(
    ax: AxesLike, n_rows: int, n_columns: int, *, size_in: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    """Return a display's figure, and its axes row by row.

    ``ax`` is None for a new figure, one axes for each panel, or a single axes. A single axes is
    removed, and its space is divided among the panels.
    """
    n_panels = n_rows * n_columns
    if ax is None:
        from matplotlib import pyplot

        figure, grid = pyplot.subplots(
            n_rows, n_columns, figsize=size_in, layout="constrained", squeeze=False
        )
        return figure, list(grid.flat)
    axes = list(np.asarray(ax, dtype=object).flat)
    if not all(isinstance(each, Axes) for each in axes) or len(axes) not in (1, n_panels):
        raise ValueError(f"ax must be one Matplotlib Axes, or one for each of {n_panels} panels.")
    parent = axes[0].figure
    if len(axes) < n_panels:
        space = axes[0].get_subplotspec()
        if space is None:
            raise ValueError(f"ax is not a subplot, so it cannot be divided. Pass {n_panels} axes.")
        axes[0].remove()
        cells = space.subgridspec(n_rows, n_columns)
        axes = [parent.add_subplot(cells[panel]) for panel in range(n_panels)]
    return cast(Figure, parent.figure), axes  # The parent can be a subfigure.


# A pickled figure refers to the next three functions by their module and name. Do not rename them.
def _to_place(frequency_hz: ArrayLike) -> NDArray:
    """Return the position along the cochlea, in an arbitrary unit."""
    return np.log(np.maximum(np.asarray(frequency_hz) + _CORNER_HZ, 1e-3))


def _to_hz(place: ArrayLike) -> NDArray:
    return np.exp(place) - _CORNER_HZ


def _in_kilo(frequency_hz: float, _: object) -> str:
    return f"{frequency_hz / 1000:g}k" if frequency_hz >= 1000 else f"{frequency_hz:g}"


def set_frequency_axis(ax: Axes, which: Literal["x", "y"], label: str = FREQUENCY_LABEL) -> None:
    """Give an axis the frequency scale of the cochlea. Its data stay in Hz."""
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    set_scale("function", functions=(_to_place, _to_hz))
    axis.set_major_locator(FixedLocator(_TICKS_HZ))
    axis.set_major_formatter(FuncFormatter(_in_kilo))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(label)


def cell_edges(centres: ArrayLike, *, single_cell_width: float) -> NDArray:
    """Return the ``n + 1`` edges of the cells around ``n`` increasing centres."""
    centres = np.asarray(centres, dtype=float)
    steps = np.diff(centres) if len(centres) > 1 else np.array([single_cell_width])
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def frequency_edges(centres_hz: ArrayLike) -> NDArray:
    """Return the edges of the bands, halfway between their centres on the cochlea's scale."""
    return _to_hz(cell_edges(_to_place(centres_hz), single_cell_width=1.0))


def evenly_spaced_indices(n_items: int, max_count: int) -> NDArray[np.intp]:
    """Return at most ``max_count`` indices into a list, from its first item to its last."""
    return np.linspace(0, n_items - 1, min(n_items, max_count)).round().astype(np.intp)


def draw_curves_by_level(ax: Axes, x: NDArray, curves: NDArray, levels_db: NDArray) -> None:
    """Draw one curve for each level, with a colour bar that gives the levels."""
    # The palest yellow is left out, because a thin line of it is hard to see on white.
    colours = LinearSegmentedColormap.from_list(
        "levels", colormaps[SEQUENTIAL](np.linspace(0, 0.9, 16))
    )
    scale = ScalarMappable(Normalize(np.min(levels_db), np.max(levels_db)), colours)
    for curve, colour in zip(curves, scale.to_rgba(levels_db), strict=True):
        ax.plot(x, curve, color=colour)
    ax.figure.colorbar(scale, ax=ax, label=LEVEL_LABEL)


def as_label(text: object, *, max_length: int = 40) -> str:
    """Return a user's text on one short line, escaped so that Matplotlib finds no formula in it."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(line) > max_length:
        half = (max_length - 1) // 2
        line = f"{line[:half]}…{line[-half:]}"
    return line.replace("$", r"\$")


def path_as_label(path: str, *, max_length: int = 60) -> str:
    """Return a label with the file name of a path, and as many of its last folders as fit.

    >>> path_as_label("/data/runs/tuesday/opus/a.wav", max_length=16)
    '…/opus/a.wav'
    """
    label = path
    for separator in re.finditer(r"[/\\]", path):
        if len(label) > max_length:
            label = f"…{path[separator.start() :]}"
    return as_label(label, max_length=max_length)

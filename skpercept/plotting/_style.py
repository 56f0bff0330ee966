"""What all the figures share: panels, colours, the frequency axis and literal labels."""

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

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness. Markers
# and dashes repeat the distinction for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = COLOURS[:2]
GREY = "#777777"
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

FREQUENCY_LABEL = "Frequency (Hz)"
LEVEL_LABEL = "Level (dB SPL)"
OFFSET_LABEL = "Tone's distance above the characteristic frequency (bands)"

# Below this frequency the cochlea's scale is about linear, and above it logarithmic.
_CORNER_HZ = 146.0
_TICKS_HZ = (100, 500, 1000, 2000, 5000, 10_000, 20_000)

AxesLike = Axes | Sequence[Axes] | NDArray | None


def panels(
    ax: AxesLike, n_rows: int, n_columns: int, *, size_in: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    """A display's axes, row by row: those given, the space of a single one, or a new figure."""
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
            raise ValueError(f"ax is not part of a grid, so pass {n_panels} axes.")
        axes[0].remove()
        cells = space.subgridspec(n_rows, n_columns)
        axes = [parent.add_subplot(cells[panel]) for panel in range(n_panels)]
    return cast(Figure, parent.figure), axes


def _to_place(frequency_hz: ArrayLike) -> NDArray:
    return np.log(np.maximum(np.asarray(frequency_hz) + _CORNER_HZ, 1e-3))


def _to_hz(place: ArrayLike) -> NDArray:
    return np.exp(place) - _CORNER_HZ


def _in_kilo(frequency_hz: float, _: object) -> str:
    return f"{frequency_hz / 1000:g}k" if frequency_hz >= 1000 else f"{frequency_hz:g}"


def frequency_axis(ax: Axes, which: Literal["x", "y"], label: str = FREQUENCY_LABEL) -> None:
    """Space an axis as the cochlea does, while its data stay in Hz."""
    (ax.set_xscale if which == "x" else ax.set_yscale)("function", functions=(_to_place, _to_hz))
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(FixedLocator(_TICKS_HZ))
    axis.set_major_formatter(FuncFormatter(_in_kilo))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(label)


def cell_edges(centres: ArrayLike, *, lone_width: float) -> NDArray:
    """The ``n + 1`` edges of cells around ``n`` rising centres."""
    centres = np.asarray(centres, dtype=float)
    steps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def frequency_edges(centres_hz: ArrayLike) -> NDArray:
    return _to_hz(cell_edges(_to_place(centres_hz), lone_width=1.0))


def curves_by_level(ax: Axes, x: NDArray, curves: NDArray, levels_db: NDArray) -> None:
    """Draw one curve for each level, keyed by a colour bar."""
    # The palest yellow is left out, since a thin line of it is lost on white.
    colours = LinearSegmentedColormap.from_list(
        "levels", colormaps[SEQUENTIAL](np.linspace(0, 0.9, 16))
    )
    key = ScalarMappable(Normalize(np.min(levels_db), np.max(levels_db)), colours)
    for curve, colour in zip(curves, key.to_rgba(levels_db), strict=True):
        ax.plot(x, curve, color=colour)
    ax.figure.colorbar(key, ax=ax, label=LEVEL_LABEL)


def literal(text: object, *, max_length: int = 40) -> str:
    """A user's text as a label: on one line, bounded, and never read as a formula."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(line) > max_length:
        half = (max_length - 1) // 2
        line = f"{line[:half]}…{line[-half:]}"
    return line.replace("$", r"\$")


def short_path(path: str, *, max_length: int = 60) -> str:
    """A label that keeps a long path's name, and as many of its last folders as fit.

    >>> short_path("/data/runs/tuesday/opus/a.wav", max_length=16)
    '…/opus/a.wav'
    """
    if len(path) > max_length:
        starts = [match.start() for match in re.finditer(r"[/\\]", path)]
        fitting = [start for start in starts if len(path) - start < max_length] or starts[-1:]
        path = f"…{path[fitting[0] :]}" if fitting else path
    return literal(path, max_length=max_length)

"""What the trained metrics learned, and how their training went."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring import MetricLike
from skpercept.hearing import ear_gain_db
from skpercept.hearing.bands import band_centres_hz
from skpercept.hearing.membrane import Membrane
from skpercept.metrics import find_step, steps_of
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

# Bands 20, 30, 80 and 90 of 96, as in the paper.
_COLUMN_PLACES = np.array([19.5, 29.5, 79.5, 89.5]) / 96


class MatrixDisplay:
    """A learned matrix, some of its columns, and the mean input (Supplemental Figures 5 and 7).

    Parameters
    ----------
    matrix : array-like of shape (n_bands, n_bands)
        Rows are output bands and columns input bands.
    mean_input : array-like of shape (n_bands,)
    input_unit : str, default="input's unit"

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 3 Axes

    Examples
    --------
    >>> len(MatrixDisplay(np.eye(96), np.ones(96), input_unit="Pa").plot(columns=[10, 50]).axes_)
    3
    """

    def __init__(
        self, matrix: ArrayLike, mean_input: ArrayLike, *, input_unit: str = "input's unit"
    ) -> None:
        self.matrix = np.asarray(matrix, dtype=float)
        self.mean_input = np.asarray(mean_input, dtype=float)
        if self.mean_input.ndim != 1 or self.matrix.shape != 2 * self.mean_input.shape:
            raise ValueError("matrix must be (n_bands, n_bands), and mean_input (n_bands,).")
        self.input_unit = input_unit

    @classmethod
    def from_estimator(
        cls, estimator: MetricLike, *, columns: Sequence[int] | None = None, ax: AxesLike = None
    ) -> Self:
        """Draw a fitted ``LinearPerceptualMetric``, or a Pipeline or model file that has one."""
        steps = steps_of(estimator)
        metric = find_step(steps, "components_", "mean_input_", such_as="LinearPerceptualMetric")
        before = steps[-2] if len(steps) > 1 else None
        unit = "Pa" if hasattr(before, "settings") else "input's unit"
        unit = "mm/s" if hasattr(before, "membrane") else unit
        display = cls(metric.components_, metric.mean_input_, input_unit=unit)
        return display.plot(columns=columns, ax=ax)

    def plot(self, *, columns: Sequence[int] | None = None, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure. ``columns`` are input bands, counted from 0."""
        n_bands = len(self.matrix)
        chosen = np.unique((_COLUMN_PLACES * n_bands).astype(int)) if columns is None else columns
        if not len(chosen) or any(band not in range(n_bands) for band in chosen):
            raise ValueError(f"columns must be bands from 0 to {n_bands - 1}; got {columns!r}.")
        self.figure_, self.axes_ = _style.panels(ax, 1, 3, size_in=(14, 4.2))
        matrix_ax, columns_ax, input_ax = self.axes_
        centres_hz = band_centres_hz(n_bands)
        edges_hz = _style.frequency_edges(centres_hz)

        # The diagonal starts at 1 and would leave everything that was learned beside it white.
        reach = np.abs(self.matrix[~np.eye(n_bands, dtype=bool)]).max(initial=0) or 1.0
        mesh = matrix_ax.pcolormesh(edges_hz, edges_hz, self.matrix, rasterized=True)
        mesh.set(cmap=_style.DIVERGING, clim=(-reach, reach))
        matrix_ax.figure.colorbar(mesh, ax=matrix_ax, label="Weight (ratio)", extend="both")
        _style.frequency_axis(matrix_ax, "y", "Output band (Hz)")
        matrix_ax.set(title="Learned matrix", ylim=edges_hz[[0, -1]])

        for number, band in enumerate(map(int, chosen)):
            columns_ax.plot(
                centres_hz,
                self.matrix[:, band],
                color=_style.COLOURS[number % len(_style.COLOURS)],
                linestyle=_style.DASHES[number % len(_style.DASHES)],
                label=f"{centres_hz[band]:.0f} Hz",
            )
        columns_ax.legend(title="Input band", fontsize="small")
        columns_ax.set(title="Columns", ylabel="Weight (ratio)")

        input_ax.plot(centres_hz, self.mean_input, color=_style.BLUE)
        input_ax.set(title="Mean input", ylabel=f"Mean in training ({self.input_unit})")
        if self.mean_input.min() > 0:
            input_ax.set_yscale("log")
        for panel, side in zip(self.axes_, ("Input", "Output", "Input"), strict=True):
            _style.frequency_axis(panel, "x", f"{side} band (Hz)")
            panel.set_xlim(edges_hz[0], edges_hz[-1])
        return self


class ParametricBMDisplay:
    """The parametric model before and after training (Supplemental Figure 6).

    The scale factors are drawn with PEAQ's outer and middle ear, which the paper expects them
    to resemble.

    Parameters
    ----------
    before, after : skpercept.hearing.membrane.Membrane
        ``after`` has one scale for each band.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 4 Axes
        The exponent curves before and after, then the scale factors before and after.

    Examples
    --------
    >>> from skpercept import ParametricBMMetric
    >>> X = np.random.default_rng(0).uniform(0.001, 0.01, (40, 2, 1, 8))
    >>> synthetic = np.abs(X[:, 1, 0, 0] - X[:, 0, 0, 0])
    >>> metric = ParametricBMMetric(cv=2, max_updates=100, random_state=0).fit(X, synthetic)
    >>> len(ParametricBMDisplay.from_estimator(metric).axes_)
    4
    """

    def __init__(self, before: Membrane, after: Membrane) -> None:
        self.before = before
        self.after = after

    @classmethod
    def from_estimator(cls, estimator: MetricLike, *, ax: AxesLike = None) -> Self:
        """Draw a fitted ``ParametricBMMetric``, or a Pipeline or model file that has one."""
        metric = find_step(steps_of(estimator), "initial_exponents_", such_as="ParametricBMMetric")
        after = metric.membrane()
        before = Membrane(after.levels_db, after.offsets, metric.initial_exponents_)
        return cls(before, after).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.figure_, self.axes_ = _style.panels(ax, 2, 2, size_in=(12, 7.5))
        centres_hz = band_centres_hz(np.size(self.after.scales))
        stages = {"Before training": self.before, "After training": self.after}
        for column, (title, membrane) in enumerate(stages.items()):
            curves_ax, scales_ax = self.axes_[column], self.axes_[2 + column]
            _style.curves_by_level(
                curves_ax, membrane.offsets, membrane.exponents, membrane.levels_db
            )
            curves_ax.set(
                title=f"{title}: base {membrane.base:.2f}",
                xlabel=_style.OFFSET_LABEL,
                ylabel="Exponent (no unit)",
            )
            scales_db = 20 * np.log10(np.broadcast_to(membrane.scales, centres_hz.shape))
            scales_ax.plot(centres_hz, scales_db, color=_style.BLUE, label="Scale factors")
            scales_ax.plot(
                centres_hz,
                ear_gain_db(centres_hz),
                color=_style.VERMILION,
                linestyle="--",
                label="PEAQ's outer and middle ear",
            )
            _style.frequency_axis(scales_ax, "x")
            scales_ax.set_ylabel("Gain (dB)")
            scales_ax.legend(loc="lower center", frameon=False)
        self.axes_[1].sharey(self.axes_[0])
        self.axes_[0].autoscale()
        # The ear falls by well over 100 dB at the top, which would flatten everything else.
        for scales_ax in self.axes_[2:]:
            scales_ax.set_ylim(min(-30, scales_db.min() - 5), max(10, scales_db.max() + 3))
        return self


class TrainingCurvesDisplay:
    """The learning curves of a trained metric: each fold's cost against the number of updates.

    Parameters
    ----------
    curves : list of arrays of shape (n_checks, 3)
        The update, the training cost and the validation cost, as in ``learning_curves_``.

    Attributes
    ----------
    figure_ : Figure
    axes_ : list of 2 Axes

    Examples
    --------
    >>> len(TrainingCurvesDisplay([[[0, 0.5, 0.6], [50, 0.3, 0.4]]]).plot().axes_)
    2
    """

    def __init__(self, curves: Sequence[ArrayLike]) -> None:
        self.curves: list[NDArray] = [np.asarray(curve, dtype=float) for curve in curves]
        if not self.curves or any(curve.shape[1:] != (3,) for curve in self.curves):
            raise ValueError("curves must hold one array of shape (n_checks, 3) for each fold.")

    @classmethod
    def from_estimator(cls, estimator: MetricLike, *, ax: AxesLike = None) -> Self:
        """Draw either trained metric, or a Pipeline or model file that has one."""
        such_as = "LinearPerceptualMetric or ParametricBMMetric"
        metric = find_step(steps_of(estimator), "learning_curves_", such_as=such_as)
        return cls(metric.learning_curves_).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.figure_, self.axes_ = _style.panels(ax, 1, 2, size_in=(11, 4.2))
        titles = "Training, over frames", "Validation, over pairs"
        for column, (panel, title) in enumerate(zip(self.axes_, titles, strict=True), start=1):
            for curve in self.curves:
                (line,) = panel.plot(curve[:, 0], curve[:, column], color=_style.BLUE, alpha=0.6)
            panel.set(title=title, xlabel="Updates (count)", ylabel="Cost (1 $-$ Pearson's $r$)")
        defined = [curve for curve in self.curves if not np.isnan(curve[:, 2]).all()]
        best = np.array([curve[np.nanargmin(curve[:, 2])] for curve in defined]).reshape(-1, 3)
        (kept,) = self.axes_[1].plot(best[:, 0], best[:, 2], "o", color=_style.VERMILION)
        self.axes_[0].legend([line], ["One fold"], frameon=False)
        self.axes_[1].legend([kept], ["Parameters kept"], frameon=False)
        return self

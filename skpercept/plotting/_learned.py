"""Figures of the trained metrics of Oh et al.: their parameters, and their learning curves."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring import MetricLike
from skpercept.hearing import ear_gain_db
from skpercept.hearing.bands import band_centres_hz
from skpercept.hearing.membrane import Membrane
from skpercept.metrics import find_step, steps_of
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike

# The centres of bands 20, 30, 80 and 90 of 96, which Oh et al. show, as shares of all the bands.
_DEFAULT_COLUMN_POSITIONS = np.array([19.5, 29.5, 79.5, 89.5]) / 96


class MatrixDisplay:
    """A learned matrix, some of its columns, and the mean of the frames that it was trained on.

    This corresponds to Supplemental Figures 5 and 7 of Oh et al.

    Parameters
    ----------
    matrix : array-like of shape (n_bands, n_bands)
        Rows are output bands, and columns are input bands.
    mean_input : array-like of shape (n_bands,)
        The mean training frame.
    input_unit : str, default="input's unit"
        The unit of ``mean_input``, for its axis.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 3 Axes
        The matrix, its columns and the mean input.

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
        n_bands = self.mean_input.size
        if self.mean_input.ndim != 1 or self.matrix.shape != (n_bands, n_bands):
            raise ValueError(
                "matrix must have shape (n_bands, n_bands), and mean_input shape (n_bands,)."
            )
        self.input_unit = input_unit

    @classmethod
    def from_estimator(
        cls, estimator: MetricLike, *, columns: Sequence[int] | None = None, ax: AxesLike = None
    ) -> Self:
        """Draw the matrix that an estimator has learned.

        Parameters
        ----------
        estimator : estimator or path
            A fitted ``LinearPerceptualMetric``, or a Pipeline or model file that has one.
        columns, ax
            See ``plot``.

        Returns
        -------
        MatrixDisplay
            The display, already drawn.
        """
        steps = steps_of(estimator)
        metric = find_step(steps, "components_", "mean_input_", such_as="LinearPerceptualMetric")
        previous_step = steps[-2] if len(steps) > 1 else None
        if hasattr(previous_step, "membrane"):
            unit = "mm/s"
        elif hasattr(previous_step, "settings"):
            unit = "Pa"
        else:
            unit = "input's unit"
        display = cls(metric.components_, metric.mean_input_, input_unit=unit)
        return display.plot(columns=columns, ax=ax)

    def plot(self, *, columns: Sequence[int] | None = None, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        columns : list of int, default=None
            The input bands whose columns are drawn, counted from 0. ``None`` gives the four that
            Oh et al. show.
        ax : Axes or list of 3 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        MatrixDisplay
            This display.
        """
        n_bands = len(self.matrix)
        if columns is None:
            columns = np.unique((_DEFAULT_COLUMN_POSITIONS * n_bands).astype(int)).tolist()
        if not len(columns) or any(band not in range(n_bands) for band in columns):
            raise ValueError(f"columns must be bands from 0 to {n_bands - 1}, not {columns!r}.")
        self.figure_, self.axes_ = _style.make_panels(ax, 1, 3, size_in=(14, 4.2))
        matrix_ax, columns_ax, input_ax = self.axes_
        centres_hz = band_centres_hz(n_bands)
        edges_hz = _style.frequency_edges(centres_hz)
        self._draw_matrix(matrix_ax, edges_hz)
        self._draw_columns(columns_ax, centres_hz, [int(band) for band in columns])

        input_ax.plot(centres_hz, self.mean_input, color=_style.BLUE)
        input_ax.set(title="Mean input", ylabel=f"Mean of the training frames ({self.input_unit})")
        if self.mean_input.min() > 0:
            input_ax.set_yscale("log")
        for panel, side in zip(self.axes_, ("Input", "Output", "Input"), strict=True):
            _style.set_frequency_axis(panel, "x", f"{side} band (Hz)")
            panel.set_xlim(edges_hz[0], edges_hz[-1])
        return self

    def _draw_matrix(self, ax: Axes, edges_hz: NDArray) -> None:
        # The diagonal starts at 1, and the other weights at 0. A colour scale that covered the
        # diagonal would draw the other weights almost white.
        off_diagonal = self.matrix[~np.eye(len(self.matrix), dtype=bool)]
        limit = np.abs(off_diagonal).max(initial=0) or 1.0
        mesh = ax.pcolormesh(edges_hz, edges_hz, self.matrix, rasterized=True)
        mesh.set(cmap=_style.DIVERGING, clim=(-limit, limit))
        ax.figure.colorbar(mesh, ax=ax, label="Weight (no unit)", extend="both")
        _style.set_frequency_axis(ax, "y", "Output band (Hz)")
        ax.set(title="Learned matrix", ylim=edges_hz[[0, -1]])

    def _draw_columns(self, ax: Axes, centres_hz: NDArray, columns: list[int]) -> None:
        for index, band in enumerate(columns):
            ax.plot(
                centres_hz,
                self.matrix[:, band],
                color=_style.COLOURS[index % len(_style.COLOURS)],
                linestyle=_style.DASHES[index % len(_style.DASHES)],
                label=f"{centres_hz[band]:.0f} Hz",
            )
        ax.legend(title="Input band", fontsize="small")
        ax.set(title="Columns of the matrix", ylabel="Weight (no unit)")


class ParametricBMDisplay:
    """The parameters of a ``ParametricBMMetric`` before and after training.

    This corresponds to Supplemental Figure 6 of Oh et al. They expect the scale factors to resemble
    the response of the outer and middle ear, so PEAQ's model of that response is drawn too.

    Parameters
    ----------
    before, after : skpercept.hearing.membrane.Membrane
        The parameters before and after training. ``after`` has a scale factor for each band.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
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
        """Draw the parameters that an estimator started with, and those that it has learned.

        Parameters
        ----------
        estimator : estimator or path
            A fitted ``ParametricBMMetric``, or a Pipeline or model file that has one.
        ax : Axes or list of 4 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        ParametricBMDisplay
            The display, already drawn.
        """
        metric = find_step(steps_of(estimator), "initial_exponents_", such_as="ParametricBMMetric")
        after = metric.membrane()
        before = Membrane(after.levels_db, after.offsets, metric.initial_exponents_)
        return cls(before, after).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of 4 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        ParametricBMDisplay
            This display.
        """
        self.figure_, self.axes_ = _style.make_panels(ax, 2, 2, size_in=(12, 7.5))
        centres_hz = band_centres_hz(np.size(self.after.scales))
        stages = {"Before training": self.before, "After training": self.after}
        for column, (title, membrane) in enumerate(stages.items()):
            curves_ax, scales_ax = self.axes_[column], self.axes_[2 + column]
            _style.draw_curves_by_level(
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
            _style.set_frequency_axis(scales_ax, "x")
            scales_ax.set_ylabel("Gain (dB)")
            scales_ax.legend(loc="lower center", frameon=False)
        self.axes_[1].sharey(self.axes_[0])
        self.axes_[0].autoscale()
        # The ear's response falls by about 50 dB in the highest bands. An axis that covered all of
        # it would make the scale factors look flat.
        for scales_ax in self.axes_[2:]:
            scales_ax.set_ylim(min(-30, scales_db.min() - 5), max(10, scales_db.max() + 3))
        return self


class TrainingCurvesDisplay:
    """The learning curves of a trained metric: each fold's cost against the number of updates.

    Parameters
    ----------
    curves : list of arrays of shape (n_checks, 3)
        One array for each fold, as in ``learning_curves_``. Its columns are the number of updates,
        the training cost and the validation cost.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 2 Axes
        The training cost and the validation cost.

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
        """Draw the learning curves of an estimator.

        Parameters
        ----------
        estimator : estimator or path
            A fitted ``LinearPerceptualMetric`` or ``ParametricBMMetric``, or a Pipeline or model
            file that has one.
        ax : Axes or list of 2 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        TrainingCurvesDisplay
            The display, already drawn.
        """
        such_as = "LinearPerceptualMetric or ParametricBMMetric"
        metric = find_step(steps_of(estimator), "learning_curves_", such_as=such_as)
        return cls(metric.learning_curves_).plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of 2 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        TrainingCurvesDisplay
            This display.
        """
        self.figure_, self.axes_ = _style.make_panels(ax, 1, 2, size_in=(11, 4.2))
        titles = "Training cost, from frame distances", "Validation cost, from pair distances"
        for column, (panel, title) in enumerate(zip(self.axes_, titles, strict=True), start=1):
            for curve in self.curves:
                (line,) = panel.plot(curve[:, 0], curve[:, column], color=_style.BLUE, alpha=0.6)
            panel.set(title=title, xlabel="Number of updates", ylabel="Cost (1 $-$ Pearson's $r$)")
        best_updates, best_costs = [], []
        for curve in self.curves:
            n_updates, _, validation_cost = curve.T
            if not np.isnan(validation_cost).all():
                best = np.nanargmin(validation_cost)
                best_updates.append(n_updates[best])
                best_costs.append(validation_cost[best])
        (kept,) = self.axes_[1].plot(best_updates, best_costs, "o", color=_style.VERMILION)
        self.axes_[0].legend([line], ["One fold"], frameon=False)
        self.axes_[1].legend([kept], ["Lowest cost, whose parameters are kept"], frameon=False)
        return self

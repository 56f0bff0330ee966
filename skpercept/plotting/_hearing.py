"""Figures of the model of hearing: the analysis of a frame, and the basilar membrane's gain."""

from typing import Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from skpercept._scoring import MetricLike, Settings
from skpercept.audio import Clip, has_rate, is_file, open_signal
from skpercept.hearing import bands, without_rumble
from skpercept.hearing.membrane import Membrane, gains_at
from skpercept.metrics import find_step, steps_of
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike
from skpercept.transformers import CochlearBandTransformer

_LEVEL_RANGE_DB = 110
_MIN_POWER = 1e-20  # Digital silence is drawn at this power, since zero has no logarithm.


class PreprocessingDisplay:
    """The six steps that turn one frame of samples into band pressures.

    This corresponds to Figure 2 of Oh et al.

    Parameters
    ----------
    samples : array-like of shape (frame_length,)
        The frame, with 1 as full scale.
    transformer : CochlearBandTransformer, default=None
        It gives the sample rate, the bands and the level of full scale. ``None`` gives the default
        settings, which are those of Oh et al.
    start_s : float, default=0.0
        The time of the first sample, for the title.

    Attributes
    ----------
    pressure_pa_ : array of shape (n_bands,)
        The band pressures that the last panel shows.
    figure_ : matplotlib.figure.Figure
        The figure that holds the panels.
    axes_ : list of 6 Axes
        The samples, the windowed samples, the power spectrum, and the bands' power, level and
        pressure.

    Examples
    --------
    >>> tone = np.sin(2 * np.pi * 1000 * np.arange(44100) / 44100)
    >>> display = PreprocessingDisplay.from_clip((tone, 44100), time_s=0.5)
    >>> int(bands.band_centres_hz()[display.pressure_pa_.argmax()].round(-2))
    1000
    """

    def __init__(
        self,
        samples: ArrayLike,
        *,
        transformer: CochlearBandTransformer | None = None,
        start_s: float = 0.0,
    ) -> None:
        self.samples = np.asarray(samples, dtype=float)
        if self.samples.ndim != 1 or len(self.samples) < 2 or not np.isfinite(self.samples).all():
            raise ValueError("samples must be finite numbers of shape (frame_length,).")
        self.transformer = CochlearBandTransformer() if transformer is None else transformer
        self.start_s = start_s

    @classmethod
    def from_clip(cls, clip: Clip, *, time_s: float | None = None, ax: AxesLike = None) -> Self:
        """Draw a frame of a clip, with the default settings of ``CochlearBandTransformer``.

        Parameters
        ----------
        clip : file or (array, rate)
            The audio.
        time_s : float, default=None
            Draw the frame whose centre is nearest to this time. ``None`` draws the loudest frame.
        ax : Axes or list of 6 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        PreprocessingDisplay
            The display, already drawn.
        """
        if not is_file(clip) and not has_rate(clip):
            raise ValueError("An array alone has no sample rate. Pass (array, rate).")
        return cls.from_estimator(CochlearBandTransformer(), clip, time_s=time_s, ax=ax)

    @classmethod
    def from_estimator(
        cls, estimator: MetricLike, clip: Clip, *, time_s: float | None = None, ax: AxesLike = None
    ) -> Self:
        """Draw a frame of a clip, with the settings of an estimator.

        The clip is mixed to mono. Only band pressures are drawn, and not the other features that
        the auditory metric takes from a frame.

        Parameters
        ----------
        estimator : estimator, name or path
            A ``CochlearBandTransformer``, or a metric that has one.
        clip : file, (array, rate) or array
            The audio. An array alone is taken to be at the transformer's sample rate.
        time_s : float, default=None
            Draw the frame whose centre is nearest to this time. ``None`` draws the loudest frame.
        ax : Axes or list of 6 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        PreprocessingDisplay
            The display, already drawn.
        """
        transformer = find_step(steps_of(estimator), "settings", such_as="CochlearBandTransformer")
        frame, start_s = _take_frame(clip, transformer.settings(), time_s)
        display = cls(frame, transformer=clone(transformer), start_s=start_s)
        return display.plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or list of 6 Axes, default=None
            One axes to divide, or one for each panel. ``None`` makes a new figure.

        Returns
        -------
        PreprocessingDisplay
            This display.
        """
        settings, frame_length = self.transformer.settings(), len(self.samples)
        power = bands.power_spectrum(self.samples)
        weights = bands.band_weights(settings.sample_rate, frame_length, settings.n_bands)
        band_power = power @ weights
        self.pressure_pa_ = settings.full_scale_pa * np.sqrt(band_power)

        self.figure_, self.axes_ = _style.make_panels(ax, 3, 2, size_in=(10, 8))
        self._draw_waveforms(self.axes_[:2], settings)
        self._draw_spectra(self.axes_[2:], settings, power, band_power)
        titles = (
            f"{frame_length} samples, starting at {self.start_s:.3f} s",
            "Multiplied by a Hann window",
            "Power spectrum",
            f"Mean power in {settings.n_bands} cochlear bands",
            "Sound pressure level",
            "Sound pressure",
        )
        for number, (panel, title) in enumerate(zip(self.axes_, titles, strict=True), start=1):
            panel.set_title(f"{number}. {title}", loc="left", fontsize="medium")
        return self

    def _draw_waveforms(self, panels: list[Axes], settings: Settings) -> None:
        samples_ax, windowed_ax = panels
        window = bands.hann_window(len(self.samples))
        times_ms = 1000 * np.arange(len(self.samples)) / settings.sample_rate
        peak = np.abs(self.samples).max() or 1.0
        samples_ax.plot(times_ms, self.samples, color=_style.BLUE, linewidth=1)
        windowed_ax.plot(times_ms, self.samples * window, color=_style.BLUE, linewidth=1)
        windowed_ax.plot(times_ms, np.outer(window, [peak, -peak]), "--", color=_style.GREY)
        for panel in panels:
            panel.set(xlabel="Time in the frame (ms)", ylabel="Amplitude (full scale = 1)")
            panel.set_ylim(-1.1 * peak, 1.1 * peak)

    def _draw_spectra(
        self, panels: list[Axes], settings: Settings, power: NDArray, band_power: NDArray
    ) -> None:
        spectrum_ax, band_power_ax, level_ax, pressure_ax = panels
        power_db = 10 * np.log10(np.maximum(power, _MIN_POWER))
        band_power_db = 10 * np.log10(np.maximum(band_power, _MIN_POWER))
        top_db = power_db.max() + 5
        limits_db = np.array([top_db - _LEVEL_RANGE_DB, top_db])

        bins_hz = np.fft.rfftfreq(len(self.samples), 1 / settings.sample_rate)
        spectrum_ax.plot(bins_hz, power_db, color=_style.BLUE, linewidth=1)
        spectrum_ax.set(xlabel=_style.FREQUENCY_LABEL, xlim=(0, settings.sample_rate / 2))
        spectrum_ax.locator_params(axis="x", nbins=5)
        for panel in spectrum_ax, band_power_ax:
            panel.set(ylabel="Power (dB re full scale)", ylim=limits_db)

        edges_hz, full_scale_db = bands.band_edges_hz(settings.n_bands), settings.full_scale_db_spl
        band_power_ax.stairs(band_power_db, edges_hz, baseline=None, color=_style.BLUE)
        level_ax.stairs(band_power_db + full_scale_db, edges_hz, baseline=None, color=_style.BLUE)
        level_ax.set(ylabel=_style.LEVEL_LABEL, ylim=limits_db + full_scale_db)
        pressure_ax.stairs(self.pressure_pa_, edges_hz, fill=True, color=_style.BLUE)
        pressure_ax.set_ylabel("Pressure (Pa)")
        for panel in band_power_ax, level_ax, pressure_ax:
            _style.set_frequency_axis(panel, "x")
            panel.set_xlim(edges_hz[0], edges_hz[-1])


def _take_frame(clip: Clip, settings: Settings, time_s: float | None) -> tuple[NDArray, float]:
    """Return a frame's samples as the transformer analyses them, and its start in seconds."""
    rate, length = settings.sample_rate, settings.frame_length
    signal = open_signal(clip, sample_rate=rate, n_channels=1)
    (samples,) = signal.read(0, signal.n_samples)
    duration_s = len(samples) / rate
    if time_s is not None and not 0 <= time_s <= duration_s:
        raise ValueError(f"time_s={time_s} is outside the clip, which lasts {duration_s:.2f} s.")
    divisor = signal.peak if settings.match_level and signal.peak else 1.0
    if settings.remove_rumble:
        samples = without_rumble(samples, rate)
    starts = settings.frame_starts(len(samples), rate)
    # The first frame can start before the clip, and the last can end after it.
    padded = np.pad(samples, (length, length + settings.hop_length))

    def frame_at(start: int) -> NDArray:
        return padded[length + start : 2 * length + start]

    if time_s is None:
        start = max(starts, key=lambda start: frame_at(start) @ frame_at(start))
    else:
        start = starts[np.abs(starts + length / 2 - time_s * rate).argmin()]
    return frame_at(start) / divisor, start / rate


class GainCurvesDisplay:
    """The gain at one place on the basilar membrane, by a tone's frequency and level.

    This corresponds to Figure 3 of Oh et al.

    Parameters
    ----------
    membrane : skpercept.hearing.membrane.Membrane
        The parameters of the membrane.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The figure that holds the axes.
    ax_ : Axes
        The axes with the plot.

    Examples
    --------
    >>> len(GainCurvesDisplay.from_estimator("bm", levels_db=[20, 50, 80]).ax_.lines)
    4
    """

    def __init__(self, membrane: Membrane) -> None:
        self.membrane = membrane

    @classmethod
    def from_estimator(
        cls, estimator: MetricLike, *, levels_db: ArrayLike | None = None, ax: Axes | None = None
    ) -> Self:
        """Draw the gain curves of an estimator.

        Parameters
        ----------
        estimator : estimator, name or path
            A ``BMTransformer``, a fitted ``ParametricBMMetric``, or a metric that has either.
        levels_db, ax
            See ``plot``.

        Returns
        -------
        GainCurvesDisplay
            The display, already drawn.
        """
        step = find_step(
            steps_of(estimator), "membrane", such_as="BMTransformer or ParametricBMMetric"
        )
        return cls(step.membrane()).plot(levels_db=levels_db, ax=ax)

    def plot(self, *, levels_db: ArrayLike | None = None, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        levels_db : array-like of shape (n_levels,), default=None
            The level of each curve, in dB SPL. ``None`` gives those of the membrane's own table.
        ax : Axes, default=None
            Where to draw. ``None`` makes a new figure.

        Returns
        -------
        GainCurvesDisplay
            This display.
        """
        if levels_db is None:
            levels_db = self.membrane.levels_db
        levels = np.array(levels_db, dtype=float, ndmin=1)
        if levels.ndim != 1 or not levels.size or not np.isfinite(levels).all():
            raise ValueError(f"levels_db must be a list of levels in dB SPL, not {levels_db!r}.")
        self.figure_, (self.ax_,) = _style.make_panels(ax, 1, 1, size_in=(7, 4.5))
        gains = gains_at(levels, self.membrane)
        _style.draw_curves_by_level(self.ax_, self.membrane.offsets, gains, levels)
        self.ax_.axhline(
            self.membrane.baseline, color=_style.GREY, linestyle="--", label="Baseline"
        )
        self.ax_.set(yscale="log", xlabel=_style.OFFSET_LABEL, ylabel="Gain (mm/s/Pa)")
        self.ax_.legend(frameon=False, loc="upper left")
        return self

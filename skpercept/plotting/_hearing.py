"""The steps before any metric: a frame's preprocessing, and the membrane's gain."""

from typing import Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import clone

from skpercept._scoring import MetricLike
from skpercept.audio import Clip, has_rate, is_file, open_signal
from skpercept.hearing import bands, without_rumble
from skpercept.hearing.membrane import Membrane, gains_at
from skpercept.metrics import find_step, steps_of
from skpercept.plotting import _style
from skpercept.plotting._style import AxesLike
from skpercept.transformers import CochlearBandTransformer

_LEVEL_RANGE_DB = 110


class PreprocessingDisplay:
    """One frame from samples to band pressures (the paper's Figure 2).

    Parameters
    ----------
    samples : array-like of shape (frame_length,)
        With 1 as full scale.
    transformer : CochlearBandTransformer, default=None
        Gives the sample rate, the bands and the level of full scale. None is the paper's.
    start_s : float, default=0.0
        The time of the first sample.

    Attributes
    ----------
    pressure_pa_ : array of shape (n_bands,)
    figure_ : Figure
    axes_ : list of 6 Axes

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
            raise ValueError("samples must be one frame of finite numbers, (frame_length,).")
        self.transformer = CochlearBandTransformer() if transformer is None else transformer
        self.start_s = start_s

    @classmethod
    def from_clip(cls, clip: Clip, *, time_s: float | None = None, ax: AxesLike = None) -> Self:
        """Draw a frame of a file or ``(array, rate)`` with the paper's settings."""
        if not is_file(clip) and not has_rate(clip):
            raise ValueError("A bare array has no sample rate; pass (array, rate).")
        return cls.from_estimator(CochlearBandTransformer(), clip, time_s=time_s, ax=ax)

    @classmethod
    def from_estimator(
        cls, estimator: MetricLike, clip: Clip, *, time_s: float | None = None, ax: AxesLike = None
    ) -> Self:
        """Draw the frame whose middle is nearest ``time_s``, or else the loudest frame.

        ``estimator`` is a ``CochlearBandTransformer``, or a metric that has one. Channels are
        mixed to mono, so of the auditory metric's planes this shows the power alone.
        """
        front = find_step(steps_of(estimator), "settings", such_as="CochlearBandTransformer")
        settings = front.settings()
        rate = settings.sample_rate
        signal = open_signal(clip, sample_rate=rate, n_channels=1)
        (samples,), length = signal.read(0, signal.n_samples), settings.frame_length
        if time_s is not None and not 0 <= time_s <= len(samples) / rate:
            raise ValueError(f"time_s={time_s} is outside the clip's {len(samples) / rate:.2f} s.")
        peak = (np.abs(samples).max() if front.match_level else 0) or 1.0
        if front.remove_rumble:
            samples = without_rumble(samples, rate)
        starts = settings.frame_starts(len(samples), rate)
        samples = np.pad(samples, (length, length + settings.hop_length))
        frames = np.lib.stride_tricks.sliding_window_view(samples, length)
        if time_s is None:
            start = max(starts, key=lambda at: frames[at + length] @ frames[at + length])
        else:
            start = starts[np.abs(starts + length / 2 - time_s * rate).argmin()]
        frame = frames[start + length] / peak
        display = cls(frame, transformer=clone(front), start_s=start / rate)
        return display.plot(ax=ax)

    def plot(self, *, ax: AxesLike = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        front, length = self.transformer, len(self.samples)
        rate, full_scale_db = front.sample_rate, front.full_scale_db_spl
        window, power = bands.hann_window(length), bands.power_spectrum(self.samples)
        band_power = power @ bands.band_weights(rate, length, front.n_bands)
        full_scale_pa = bands.REFERENCE_PRESSURE_PA * 10 ** (full_scale_db / 20)
        self.pressure_pa_ = full_scale_pa * np.sqrt(band_power)

        self.figure_, self.axes_ = _style.panels(ax, 3, 2, size_in=(10, 8))
        raw, windowed, spectrum, banded, levels, pressures = self.axes_
        times_ms = 1000 * np.arange(length) / rate
        peak = np.abs(self.samples).max() or 1.0
        raw.plot(times_ms, self.samples, color=_style.BLUE, linewidth=1)
        windowed.plot(times_ms, self.samples * window, color=_style.BLUE, linewidth=1)
        windowed.plot(times_ms, np.outer(window, [peak, -peak]), "--", color=_style.GREY)
        for panel in raw, windowed:
            panel.set(xlabel="Time in the frame (ms)", ylabel="Amplitude (full scale = 1)")
            panel.set_ylim(-1.1 * peak, 1.1 * peak)

        power_db, band_db = (10 * np.log10(np.maximum(p, 1e-20)) for p in (power, band_power))
        range_db = power_db.max() + np.array([5 - _LEVEL_RANGE_DB, 5])
        edges_hz = bands.band_edges_hz(front.n_bands)
        spectrum.plot(np.fft.rfftfreq(length, 1 / rate), power_db, color=_style.BLUE, linewidth=1)
        spectrum.set(xlabel=_style.FREQUENCY_LABEL, xlim=(0, rate / 2))
        spectrum.locator_params(axis="x", nbins=5)
        for panel in spectrum, banded:
            panel.set(ylabel="Power (dB re full scale)", ylim=range_db)
        banded.stairs(band_db, edges_hz, baseline=None, color=_style.BLUE)
        levels.stairs(band_db + full_scale_db, edges_hz, baseline=None, color=_style.BLUE)
        levels.set(ylabel=_style.LEVEL_LABEL, ylim=range_db + full_scale_db)
        pressures.stairs(self.pressure_pa_, edges_hz, fill=True, color=_style.BLUE)
        pressures.set_ylabel("Pressure (Pa)")
        for panel in banded, levels, pressures:
            _style.frequency_axis(panel, "x")
            panel.set_xlim(edges_hz[0], edges_hz[-1])
        titles = (
            f"{length} samples from {self.start_s:.3f} s",
            "Hann window",
            "Power spectrum",
            f"Mean power in {front.n_bands} cochlear bands",
            "Sound pressure level",
            "Sound pressure",
        )
        for number, (panel, title) in enumerate(zip(self.axes_, titles, strict=True), start=1):
            panel.set_title(f"{number}. {title}", loc="left", fontsize="medium")
        return self


class GainCurvesDisplay:
    """The gain at one place on the membrane, for tones of each level (the paper's Figure 3).

    Parameters
    ----------
    membrane : skpercept.hearing.membrane.Membrane

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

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
        """Draw a ``BMTransformer``, a fitted ``ParametricBMMetric``, or a metric that has one."""
        step = find_step(
            steps_of(estimator), "membrane", such_as="BMTransformer or ParametricBMMetric"
        )
        return cls(step.membrane()).plot(levels_db=levels_db, ax=ax)

    def plot(self, *, levels_db: ArrayLike | None = None, ax: Axes | None = None) -> Self:
        """Draw a curve for each of ``levels_db``; None gives the membrane's own levels."""
        levels = np.array(
            self.membrane.levels_db if levels_db is None else levels_db, float, ndmin=1
        )
        if levels.ndim != 1 or not levels.size or not np.isfinite(levels).all():
            raise ValueError(f"levels_db must be a list of levels in dB SPL; got {levels_db!r}.")
        self.figure_, (self.ax_,) = _style.panels(ax, 1, 1, size_in=(7, 4.5))
        gains = gains_at(levels, self.membrane)
        _style.curves_by_level(self.ax_, self.membrane.offsets, gains, levels)
        self.ax_.axhline(
            self.membrane.baseline, color=_style.GREY, linestyle="--", label="Baseline"
        )
        self.ax_.set(yscale="log", xlabel=_style.OFFSET_LABEL, ylabel="Gain (mm/s/Pa)")
        self.ax_.legend(frameon=False, loc="upper left")
        return self

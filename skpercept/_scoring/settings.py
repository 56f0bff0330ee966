"""How clips become frames: the parameters of ``CochlearBandTransformer``, checked."""

from dataclasses import dataclass, fields
from math import ceil
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from skpercept.audio import limits
from skpercept.hearing import BandAnalysis, Planes, band_analysis
from skpercept.hearing.bands import FULL_SCALE_DB_SPL, REFERENCE_PRESSURE_PA

_RANGES = {
    "sample_rate": (Real, limits.MIN_SAMPLE_RATE_HZ, limits.MAX_SAMPLE_RATE_HZ),
    "frame_length": (Integral, 16, 2**16),
    "hop_length": (Integral, 1, 2**16),
    "n_bands": (Integral, 1, 1024),
    "full_scale_db_spl": (Real, 0, 200),
    "max_delay_s": (Real, 0, limits.MAX_DURATION_S),
    "channel": (Integral, 1, limits.MAX_CHANNELS),
}


def check_flag(name: str, value: object) -> None:
    """Refuse a switch that is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


@dataclass(frozen=True)
class Settings:
    """``CochlearBandTransformer`` describes each field. The defaults are those of Oh et al."""

    sample_rate: float = 44100
    frame_length: int = 1024
    hop_length: int = 512
    n_bands: int = 96
    full_scale_db_spl: float = FULL_SCALE_DB_SPL
    match_level: bool = True
    align: bool = True
    max_delay_s: float | None = None
    follow_drift: bool = False
    center: bool = False
    channels: str = "mono"
    resample: bool = True
    remove_rumble: bool = False
    fine_structure: bool = False
    channel: int | None = None

    def __post_init__(self) -> None:
        for name, (kind, low, high) in _RANGES.items():
            value = getattr(self, name)
            if name in ("max_delay_s", "channel") and value is None:
                continue
            is_number = isinstance(value, kind) and not isinstance(value, bool)
            if not (is_number and low <= value <= high):
                noun = "an integer" if kind is Integral else "a number"
                raise ValueError(f"{name} must be {noun} from {low} to {high}, not {value!r}.")
        for field in fields(self):
            if field.type is bool:
                check_flag(field.name, getattr(self, field.name))
        if self.channels not in ("mono", "stereo", "all"):
            raise ValueError(f"channels must be 'mono', 'stereo' or 'all', not {self.channels!r}.")

    @property
    def full_scale_pa(self) -> float:
        """The sound pressure of a full-scale sine."""
        return REFERENCE_PRESSURE_PA * 10 ** (self.full_scale_db_spl / 20)

    @property
    def frame_rate_hz(self) -> float:
        return self.sample_rate / self.hop_length

    @property
    def frame_duration_s(self) -> float:
        return self.frame_length / self.sample_rate

    def planes(self, n_channels: int) -> Planes:
        """Return the layout of the frames of a clip with this many channels."""
        return Planes(n_channels, self.fine_structure, is_narrow=self.channels == "all")

    def bands(self, rate: float, n_channels: int = 1) -> BandAnalysis:
        """Return the analysis for audio at ``rate``. Its frames last ``frame_duration_s``."""
        length = self.frame_length * rate / self.sample_rate
        return band_analysis(rate, length, self.n_bands, self.planes(n_channels))

    def frame_starts(self, n_samples: int, rate: float) -> NDArray:
        """Return the first sample of each frame. With ``center``, the first ones are negative."""
        length, hop = self.bands(rate).length, self.hop_length * rate / self.sample_rate
        if self.center:
            n_frames, offset = 1 + ceil((n_samples - 1) / hop), length // 2
        else:
            n_frames, offset = 1 + int(max(0, n_samples - length) / hop), 0
        return np.rint(np.arange(n_frames) * hop).astype(int) - offset

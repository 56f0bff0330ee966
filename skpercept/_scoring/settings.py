"""How clips become frames: the parameters of ``CochlearBandTransformer``, checked."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.hearing.bands import FULL_SCALE_DB_SPL

_RANGES = {
    "sample_rate": (Real, limits.MIN_SAMPLE_RATE_HZ, limits.MAX_SAMPLE_RATE_HZ),
    "frame_length": (Integral, 16, 2**16),
    "hop_length": (Integral, 1, 2**16),
    "n_bands": (Integral, 1, 1024),
    "full_scale_db_spl": (Real, 0, 200),
    "max_delay_s": (Real, 0, limits.MAX_DURATION_S),
}


def check_flag(name: str, value: object) -> None:
    """Refuse a switch that is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


@dataclass(frozen=True)
class Settings:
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

    def __post_init__(self) -> None:
        for name, (kind, low, high) in _RANGES.items():
            value = vars(self)[name]
            if name == "max_delay_s" and value is None:
                continue
            if isinstance(value, bool) or not (
                isinstance(value, kind) and low <= vars(self)[name] <= high
            ):
                noun = "an integer" if kind is Integral else "a number"
                raise ValueError(f"{name} must be {noun} from {low} to {high}, not {value!r}.")
        for field in fields(self):
            if field.type is bool:
                check_flag(field.name, vars(self)[field.name])
        if self.channels not in ("mono", "stereo"):
            raise ValueError(f"channels must be 'mono' or 'stereo', not {self.channels!r}.")

    def frame_starts(self, n_samples: int) -> NDArray:
        if self.center:
            n_frames = 1 + -(-(n_samples - 1) // self.hop_length)
            return np.arange(n_frames) * self.hop_length - self.frame_length // 2
        n_frames = 1 + max(0, n_samples - self.frame_length) // self.hop_length
        return np.arange(n_frames) * self.hop_length

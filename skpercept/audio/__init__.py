"""Decoding, resampling and alignment."""

from skpercept.audio._alignment.align import AlignedTest, align_test
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading import limits
from skpercept.audio._reading.clips import (
    Clip,
    Pairs,
    as_array,
    as_clip,
    as_stated,
    check_items,
    check_pairs,
    has_rate,
    is_file,
    pair_rows,
    split_rate,
)
from skpercept.audio._reading.files import AudioFile, Source, is_path, is_pipe
from skpercept.audio._reading.raw import parse_raw
from skpercept.audio._reading.signal import Signal, load, open_signal, peak_of

__all__ = ["AudioFile", "load"]

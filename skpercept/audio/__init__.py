"""Reading audio from files and arrays, and aligning a test clip with its reference.

The docstring of ``_reading`` follows a file from its bytes to a ``Signal``, and says where a new
format goes. ``_alignment`` finds delays and drift, and ``codecs`` encodes MP3, AAC and Opus.
"""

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
from skpercept.audio._reading.files import AudioFile, Raw, Source, is_path, is_pipe, parse_raw
from skpercept.audio._reading.signal import Signal, digest_of, load, open_signal, peak_of

__all__ = ["AudioFile", "load"]

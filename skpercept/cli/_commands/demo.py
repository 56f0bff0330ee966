"""``skpercept demo``."""

import tempfile
from pathlib import Path

from skpercept.cli._console import note, reporting

_SAMPLE_RATE = 48000
# The label and the file suffix of each codec.
_CODECS = {"mp3": ("MP3", ".mp3"), "aac": ("AAC", ".m4a"), "opus": ("Opus", ".opus")}
_BITRATES_KBPS = (128, 64, 32)


def command() -> None:
    """Pass a synthetic piece through real codecs, and print the distances."""
    with reporting(), tempfile.TemporaryDirectory() as folder:
        note("Encoding a synthetic piece.")

        from skpercept.audio.codecs import encode
        from skpercept.comparison import Scorer
        from skpercept.experiment import demo_piece

        piece = demo_piece(_SAMPLE_RATE)
        reference = (piece, _SAMPLE_RATE)
        auditory, membrane = Scorer("auditory"), Scorer("bm")

        def show(codec: str, bitrate: object, test: Path | tuple) -> None:
            score, bm = auditory.score(reference, test), membrane.score(reference, test)
            numbers = f"{score.distance:10.2f}{score.similarity:12.1f}{bm.distance:13.4f}"
            print(f"{codec:<10}{bitrate:>5}{numbers}", flush=True)

        print(f"{'codec':<10}{'kbps':>5}{'distance':>10}{'similarity':>12}{'bm distance':>13}")
        show("original", "", reference)
        for codec, (label, suffix) in _CODECS.items():
            for bitrate_kbps in _BITRATES_KBPS:
                file = Path(folder, f"{bitrate_kbps}{suffix}")
                encode(piece, _SAMPLE_RATE, file, codec=codec, bitrate_kbps=bitrate_kbps)
                show(label, bitrate_kbps, file)
        note(
            f"\nThe distance and the similarity are from the metric {auditory.name}. A lower "
            "distance is closer to the original, and a similarity of 100 is identical.\n"
            "The bm distance has a scale of its own. It is from another metric, which models the "
            "basilar membrane of the inner ear (Oh et al.).\n"
            "To compare your own files, run: skpercept compare REFERENCE TEST"
        )

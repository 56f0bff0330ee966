"""The bitrates that each codec has, and at which sample rates."""

from typing import Literal

from skpercept.audio._reading import limits

CODECS = ("mp3", "aac", "opus")

_MP3_BITRATES_KBPS = {
    rate: bitrates
    for rates, bitrates in (
        ((8000, 11025, 12000), (8, 16, 24, 32, 40, 48, 56, 64)),
        ((16000, 22050, 24000), (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)),
        ((32000, 44100, 48000), (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)),
    )
    for rate in rates
}
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000)
_AAC_MAX_BITS_PER_SAMPLE = 6
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)


def coding_rate(sample_rate: int, *, codec: str, bitrate_kbps: float, n_channels: int = 1) -> int:
    """The sample rate at which ``codec`` runs for this input and bitrate.

    Of the rates at which the codec has that bitrate, it is the lowest that is at least
    ``sample_rate``, or else the highest. A bitrate that the codec has at no rate is a
    ``ValueError``, since the encoders would put another in its place without a word.

    Examples
    --------
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=128)
    44100
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=16)
    24000
    """
    if codec not in CODECS:
        raise ValueError(f"Unknown codec {codec!r}; choose from {', '.join(CODECS)}.")
    limits.check_sample_rate(sample_rate)
    if not float(sample_rate).is_integer():
        raise ValueError(f"sample_rate must be a whole number of Hz, not {sample_rate}.")
    if n_channels < 1:
        raise ValueError(f"n_channels must be at least 1, not {n_channels}.")
    per_channel_kbps = bitrate_kbps / n_channels
    if codec == "mp3":
        rates = [rate for rate, known in _MP3_BITRATES_KBPS.items() if bitrate_kbps in known]
        offered = ", ".join(map(str, sorted(set().union(*_MP3_BITRATES_KBPS.values()))))
    elif codec == "aac":
        # Rates above 48 kHz are for input that has them, not a way to spend more bits.
        usable = [rate for rate in _AAC_RATES if rate <= max(sample_rate, 48000)]
        most_kbps = [_AAC_MAX_BITS_PER_SAMPLE * rate / 1000 for rate in usable]
        rates = [r for r, m in zip(usable, most_kbps, strict=True) if 8 <= per_channel_kbps <= m]
        offered = f"{8 * n_channels} to {most_kbps[-1] * n_channels:g}"
    else:
        rates = list(_OPUS_RATES) if bitrate_kbps >= 6 and per_channel_kbps <= 256 else []
        offered = f"6 to {256 * n_channels}"
    if not rates:
        raise ValueError(
            f"{codec} has no bitrate of {bitrate_kbps:g} kbps for {layout_name(n_channels)} audio; "
            f"it offers {offered} kbps."
        )
    return min((rate for rate in rates if rate >= sample_rate), default=max(rates))


def layout_name(n_channels: int) -> Literal["mono", "stereo"]:
    return "mono" if n_channels == 1 else "stereo"

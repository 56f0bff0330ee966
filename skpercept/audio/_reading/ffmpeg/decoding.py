"""A file's default sound track as blocks, on the timeline that its timestamps give."""

import math
from collections.abc import Iterable, Iterator

import av
import numpy as np
from av.audio.plane import AudioPlane
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.blocks import Block, Report, pcm_to_float
from skpercept.audio._reading.ffmpeg.gaps import with_gaps
from skpercept.audio._reading.ffmpeg.opening import default_track, kind_of, open_container
from skpercept.audio._reading.ffmpeg.packets import Packets, format_of
from skpercept.audio._reading.headers import Header
from skpercept.audio._reading.raw import Raw

# Containers that state their length. For the others FFmpeg estimates it from the bitrate.
_STATES_LENGTH = {"mov", "matroska", "flac", "avi", "flv", "wv", "ape", "tta"}
_LENGTH_TOLERANCE_S = 0.15
# Streams that can be spliced start a new clock there. The others count samples, or stamp only
# some of their frames.
_LONGEST_GAP_S = {
    **dict.fromkeys(("matroska", "mov", "flv", "nut"), math.inf),
    **dict.fromkeys(("ogg", "mpegts"), 10.0),
}
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


def decode(header: Header, raw: Raw | None, report: Report) -> Iterator[Block]:
    """Yield the blocks, then check that the file was all there."""
    name = report.name
    with open_container(header, raw, name) as container:
        track, kind = default_track(container), kind_of(container)
        if track is None:
            raise ValueError(f"{name} is not audio: it has no sound track.")
        if track.codec_context is None:
            raise ValueError(f"{name} has a sound track in a codec that cannot be decoded.")
        if len(tracks := container.streams.audio) > 1:
            report.note(
                f"has {len(tracks)} sound tracks. Only track {tracks.index(track) + 1}, the "
                "default, is used",
                "tracks",
            )
        states_length = kind in _STATES_LENGTH or header.mp3_size is not None
        if header.is_excerpt or (kind == "avi" and header.stated_size is None):
            states_length = False
        stated_s = (container.duration or 0) / av.time_base if states_length else 0.0
        if rate := track.codec_context.sample_rate:
            limits.check_format(name, rate, track.codec_context.channels, stated_s * rate)
        packets = Packets(container, track, header, name)
        tick_s = float(track.time_base or 0)
        frames = with_gaps(_unchanging(packets.frames(), name), tick_s, _LONGEST_GAP_S.get(kind, 0))
        # Some packets carry no duration, so what decoded counts too.
        end_s = max(0, track.start_time or 0) * tick_s
        for block in _blocks(frames, name):
            end_s += block.samples.shape[1] / block.rate
            yield block._replace(speakers=header.speakers or block.speakers)
        reached_s = max(end_s, packets.end_s)
        # The stated duration includes the time for which the last picture is shown.
        is_whole_video = header.is_complete and len(container.streams) > len(tracks)
        if reached_s < stated_s - _LENGTH_TOLERANCE_S and not is_whole_video:
            report.truncated(
                f"its header promises {stated_s:.2f} s, but it has {reached_s:.2f} s",
                may_be_excerpt=kind == "flac",
            )
        # Once all that was promised has decoded, whatever follows is not missed. But part of
        # an MP3 frame decodes as a whole one.
        elif packets.broke_off and (kind == "mp3" or not 0 < stated_s <= end_s + 1e-4):
            report.truncated("it stops in the middle of a frame")


def _unchanging(frames: Iterable[av.AudioFrame], name: str) -> Iterator[av.AudioFrame]:
    first = None
    for frame in frames:
        now = format_of(frame)
        if now != (first := first or now):
            raise ValueError(
                f"{name} changes from {first[1]} channels at {first[0]} Hz to {now[1]} at "
                f"{now[0]} Hz part of the way through. Split it there."
            )
        limits.check_format(name, now[0], now[1], 0)
        yield frame


def _blocks(frames: Iterable[tuple[int, av.AudioFrame]], name: str) -> Iterator[Block]:
    """Join a codec's short frames, so that later steps are called a few times only."""
    waiting: list[NDArray] = []
    n_samples = n_yielded = 0
    first = None
    for n_silent, frame in frames:
        if first is None:
            first, rate, width = frame, frame.sample_rate, frame.layout.nb_channels
            speakers = tuple(channel.name for channel in frame.layout.channels)
            step = max(1, limits.BLOCK_SAMPLES // 2 // width)
        if frame.layout != first.layout:
            raise ValueError(f"{name} has a damaged or changing layout of channels.")
        if n_silent:
            limits.check_format(name, rate, width, n_samples + n_silent)
        for samples in _silence_then_sound(n_silent, frame, step):
            waiting.append(samples)
            n_samples += samples.shape[1]
            if n_samples - n_yielded >= step:
                yield Block(np.concatenate(waiting, axis=1), rate, speakers)
                waiting, n_yielded = [], n_samples
    if waiting:
        yield Block(np.concatenate(waiting, axis=1), rate, speakers)


def _silence_then_sound(n_silent: int, frame: av.AudioFrame, step: int) -> Iterator[NDArray]:
    for start in range(0, n_silent, step):
        yield np.zeros((frame.layout.nb_channels, min(step, n_silent - start)), np.float32)
    yield _samples_of(frame)


def _samples_of(frame: av.AudioFrame) -> NDArray:
    """Return a frame's samples as floats, with shape ``(n_channels, n_samples)``.

    PyAV's own conversions are avoided. ``AudioResampler`` starts threads that can outlive the
    read, and a forked child that frees it then waits for them for ever. Up to PyAV 18.1.0,
    ``frame.to_ndarray`` reads past the last plane of a frame with eight or more channels.
    """
    n_channels, n_samples = frame.layout.nb_channels, frame.samples
    dtype = _SAMPLE_TYPES[frame.format.name.removesuffix("p")]
    if frame.format.is_planar:
        planes = [AudioPlane(frame, channel) for channel in range(n_channels)]
        samples = np.array([np.frombuffer(plane, dtype, n_samples) for plane in planes])
    else:
        interleaved = np.frombuffer(AudioPlane(frame, 0), dtype, n_samples * n_channels)
        samples = interleaved.reshape(n_samples, n_channels).T
    return samples if samples.dtype.kind == "f" else pcm_to_float(samples)

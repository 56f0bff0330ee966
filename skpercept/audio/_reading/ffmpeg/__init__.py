"""Decoding with PyAV, which brings its own FFmpeg. It is imported only when a file needs it.

``decode`` runs these steps:

1. ``opening.py`` opens the container and picks its sound track.
2. ``packets.py`` decodes the track's packets to frames, and tells damage from tags and padding.
3. ``gaps.py`` finds where the timestamps show that packets were left out.
4. ``channel_order.py`` corrects a layout that the file is known to state wrongly.
5. This module joins the frames and that silence into blocks, and checks that nothing is missing.
"""

import re
from collections.abc import Iterable, Iterator

import av
import numpy as np
from av.audio.plane import AudioPlane
from av.container import InputContainer
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.blocks import Block, ReadReport, pcm_to_float
from skpercept.audio._reading.ffmpeg.channel_order import stored_speakers
from skpercept.audio._reading.ffmpeg.gaps import with_gaps
from skpercept.audio._reading.ffmpeg.opening import (
    default_track,
    format_name,
    open_container,
    traits_of,
)
from skpercept.audio._reading.ffmpeg.packets import PacketDecoder, format_of
from skpercept.audio._reading.files import Raw
from skpercept.audio._reading.headers import Header

# A whole file can decode to a little less than it states, because decoders drop the encoder's
# delay and padding.
_DURATION_TOLERANCE_S = 0.15
_DURATION_ROUNDING_S = 1e-4
# NumPy's type for each of FFmpeg's sample formats. The planar formats add a "p" to these names.
_SAMPLE_DTYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


def decode(header: Header, raw: Raw | None, report: ReadReport) -> Iterator[Block]:
    """Yield the blocks of a file's default sound track. Then report it if the file is cut off."""
    name = report.name
    with open_container(header, raw, name) as container:
        track = _choose_track(container, report)
        stated_s = _stated_duration_s(container, track, header)
        if rate := track.codec_context.sample_rate:
            limits.check_format(name, rate, track.codec_context.channels, stated_s * rate)

        decoder = PacketDecoder(container, track, header, name)
        time_base_s = float(track.time_base or 0)
        frames = _in_one_format(decoder.frames(), name)
        frames_with_gaps = with_gaps(frames, time_base_s, traits_of(container).longest_gap_s)
        sound_end_s = max(0, track.start_time or 0) * time_base_s
        speakers = None
        for block in _join_frames(frames_with_gaps, name):
            sound_end_s += block.samples.shape[1] / block.sample_rate
            if speakers is None:  # Every block has the same layout.
                speakers = header.speakers or block.speakers
                speakers = stored_speakers(speakers, container, header, report)
            yield block._replace(speakers=speakers)

        # Some packets have no duration, so the decoded sound can end later than the packets do.
        end_s = max(sound_end_s, decoder.end_s)
        # A picture that is stored before some damage can have a time after it. So the duration
        # of the sound itself is used, if the file states it.
        stated_sound_s = _tagged_duration_s(track) if header.stated_file_size else 0.0
        has_other_streams = len(container.streams) > len(container.streams.audio)
        if has_other_streams and sound_end_s < stated_sound_s - _DURATION_TOLERANCE_S:
            end_s, stated_s = sound_end_s, stated_sound_s
        # A video's duration includes the time for which its last picture is shown, which its
        # packets need not state. Its bytes are better evidence.
        is_whole_video = has_other_streams and decoder.has_read_whole_file
        if end_s < stated_s - _DURATION_TOLERANCE_S and not is_whole_video:
            evidence = f"its header promises {stated_s:.2f} s, but it has {end_s:.2f} s"
            report.truncated(evidence, is_flac=format_name(container) == "flac")
        elif decoder.ends_inside_frame:
            # Bytes after all the stated sound do not matter. For MP3 the duration proves nothing,
            # because a part of a frame decodes to a whole frame.
            has_all_sound = 0 < stated_s <= sound_end_s + _DURATION_ROUNDING_S
            if format_name(container) == "mp3" or not has_all_sound:
                report.truncated("it stops in the middle of a frame")


def _choose_track(container: InputContainer, report: ReadReport) -> av.AudioStream:
    track, tracks = default_track(container), container.streams.audio
    if track is None:
        raise ValueError(f"{report.name} is not audio: it has no sound track.")
    if track.codec_context is None:
        raise ValueError(f"{report.name} has a sound track in a codec that cannot be decoded.")
    if len(tracks) > 1:
        report.note(
            f"has {len(tracks)} sound tracks. Only track {tracks.index(track) + 1}, the default, "
            "is used",
            "tracks",
        )
    return track


def _stated_duration_s(container: InputContainer, track: av.AudioStream, header: Header) -> float:
    """Return the duration that the file states, or 0 if it states none that can be trusted."""
    is_stated = traits_of(container).states_duration or header.stated_mp3_size is not None
    # An AVI that was written to a pipe has placeholders for both its size and its duration.
    is_placeholder = format_name(container) == "avi" and not header.stated_file_size
    if not is_stated or is_placeholder or header.is_excerpt:
        return 0.0
    duration_s = (container.duration or 0) / av.time_base
    # An MP4 also states the duration of each track, which a long last picture does not affect.
    is_mp4_video = format_name(container) == "mov" and container.streams.video
    if is_mp4_video and track.duration and track.time_base:
        return min(duration_s, float(track.duration * track.time_base))
    return duration_s


def _tagged_duration_s(track: av.AudioStream) -> float:
    """Return the duration in a Matroska track's tags, or 0 if there is none."""
    time = re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)", track.metadata.get("DURATION", ""))
    return 3600 * float(time[1]) + 60 * float(time[2]) + float(time[3]) if time else 0.0


def _in_one_format(frames: Iterable[av.AudioFrame], name: str) -> Iterator[av.AudioFrame]:
    """Pass the frames on, and refuse a file whose rate or channels change."""
    first = None
    for frame in frames:
        if first is None:
            first, first_format = frame, format_of(frame)
            limits.check_format(name, frame.sample_rate, frame.layout.nb_channels, 0)
        elif format_of(frame) != first_format:
            raise ValueError(
                f"{name} changes from {first.layout.nb_channels} channels at {first.sample_rate} "
                f"Hz to {frame.layout.nb_channels} at {frame.sample_rate} Hz part of the way "
                "through. If it is not damaged, split it there."
            )
        elif frame.layout != first.layout:
            raise ValueError(f"{name} has a damaged or changing layout of channels.")
        yield frame


def _join_frames(frames: Iterable[tuple[int, av.AudioFrame]], name: str) -> Iterator[Block]:
    """Join short frames into blocks, each frame after the given number of silent samples."""
    pieces: list[NDArray] = []
    n_samples = n_yielded = 0
    for n_silent, frame in frames:
        if not n_samples:
            rate, n_channels = frame.sample_rate, frame.layout.nb_channels
            speakers = tuple(channel.name for channel in frame.layout.channels)
            block_length = max(1, limits.BLOCK_SAMPLES // 2 // n_channels)
        if n_silent:
            limits.check_format(name, rate, n_channels, n_samples + n_silent)
        for samples in _silence_then_sound(n_silent, frame, block_length):
            pieces.append(samples)
            n_samples += samples.shape[1]
            if n_samples - n_yielded >= block_length:
                yield Block(np.concatenate(pieces, axis=1), rate, speakers)
                pieces, n_yielded = [], n_samples
    if pieces:
        yield Block(np.concatenate(pieces, axis=1), rate, speakers)


def _silence_then_sound(n_silent: int, frame: av.AudioFrame, step: int) -> Iterator[NDArray]:
    """A gap can last for hours, so its silence comes in pieces of at most ``step`` samples."""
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
    dtype = _SAMPLE_DTYPES[frame.format.name.removesuffix("p")]
    if frame.format.is_planar:
        planes = [memoryview(AudioPlane(frame, channel)) for channel in range(n_channels)]
        samples = np.array([np.frombuffer(plane, dtype, n_samples) for plane in planes])
    else:
        interleaved = np.frombuffer(memoryview(AudioPlane(frame, 0)), dtype, n_samples * n_channels)
        samples = interleaved.reshape(n_samples, n_channels).T
    return samples if samples.dtype.kind == "f" else pcm_to_float(samples)

"""From packets to frames, telling sound from what follows it, and a whole file from a cut one.

One rule serves every format. Packets that do not decode are damage if sound comes after them. At
the end of the file they are a cut if they were meant as sound, and otherwise tags or padding.
"""

import math
from collections.abc import Iterator

import av
from av.container import InputContainer

from skpercept.audio._reading.ffmpeg import amr
from skpercept.audio._reading.ffmpeg.opening import CONVINCING_RUN, kind_of
from skpercept.audio._reading.headers import Header

# Frames with no container around them, to which anything can be appended.
_BARE = {"mp3", "aac", "ac3", "eac3", "dts", "loas"}
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")


def format_of(frame: av.AudioFrame) -> tuple[int, int, str]:
    return frame.sample_rate, frame.layout.nb_channels, frame.format.name


class Packets:
    """A track's packets.

    ``end_s`` is how far those of any track have reached, and ``broke_off`` whether the last frame
    was incomplete.
    """

    def __init__(
        self, container: InputContainer, track: av.AudioStream, header: Header, name: str
    ) -> None:
        self.end_s = 0.0
        self.broke_off = False
        self._container, self._track = container, track
        self._content, self._name = header.content, name
        self._states_size = header.stated_size is not None
        self._bare = kind_of(container) in _BARE
        self._decoder = track.codec_context
        # PCM is read in packets of a fixed size, so its last one is always marked as short.
        self._is_pcm = self._decoder.name.startswith("pcm") or kind_of(container) in ("wav", "g722")
        if self._decoder.name in ("mp1", "mp2"):  # These round and clip to 16 bits.
            self._decoder = av.CodecContext.create("mp2float", "r")  # type: ignore[assignment]

    def frames(self) -> Iterator[av.AudioFrame]:
        """Yield the track's sound."""
        last: av.Packet | None = None  # The last packet that is surely sound.
        known_format = None
        doubtful: list[av.AudioFrame] | None = None  # What has decoded since one that is not.
        fault_s: float | None = None
        for packet in self._packets():
            frames = None if packet is None else self._decode(packet)
            if frames is None:
                # Where files were joined, a tag stands between their frames.
                if doubtful is None and not (self._bare and self._after(last).startswith(_TAGS)):
                    fault_s = self.end_s
                doubtful = []
                continue
            for frame in frames[:1] if self._bare and doubtful is None else ():
                known_format = known_format or format_of(frame)
                doubtful = None if format_of(frame) == known_format else []
            if doubtful is not None:
                doubtful += frames
                if len(doubtful) < (CONVINCING_RUN if self._bare else 1):
                    continue
                if fault_s is not None and packet is not None and packet.size:
                    raise ValueError(f"{self._name} is truncated or damaged near {fault_s:.2f} s.")
                frames, doubtful = doubtful, None
            last = packet if packet is not None and packet.size else last
            yield from frames
        if self._bare:
            self.broke_off = last is not None and self._stops_in_a_frame(last)
        else:
            self.broke_off = fault_s is not None and not self._is_pcm

    def _packets(self) -> Iterator[av.Packet | None]:
        """The track's packets, with None for each that cannot be found."""
        # In a bare stream each failure moves on by some bytes, and sound may yet follow.
        for _ in range(self._content.size if self._bare else 1):
            try:
                for packet in self._container.demux():
                    if packet.pts is not None and packet.time_base and not self._bare:
                        end = (packet.pts + (packet.duration or 0)) * packet.time_base
                        is_picture = packet.stream.type == "video"
                        if is_picture and not packet.duration and not self._states_size:
                            end += 1 / (packet.stream.average_rate or math.inf)
                        self.end_s = max(self.end_s, float(end))
                    if packet.stream is self._track:
                        yield packet
                return
            except av.FFmpegError:
                yield None

    def _decode(self, packet: av.Packet) -> list[av.AudioFrame] | None:
        if packet.is_corrupt and not self._is_pcm:
            return None
        if self._bare and bytes(packet).startswith(_TAGS):
            return None
        try:
            if self._decoder.name.startswith("amr") and packet.size:
                return amr.decode(self._decoder, packet)
            frames = self._decoder.decode(packet)
        except av.FFmpegError:
            return None
        if self._bare:
            self.end_s += sum(frame.samples / frame.sample_rate for frame in frames)
        return frames

    def _after(self, packet: av.Packet | None) -> bytes:
        if packet is None or packet.pos is None:
            return b""
        return self._content.at(packet.pos + packet.size, 8)

    def _stops_in_a_frame(self, last: av.Packet) -> bool:
        if (start := self._after(last)[:2]) and bytes(last).startswith(start):  # Of another frame.
            return True
        # MPEG's decoder takes part of a frame for the whole. Its parser does not.
        parser = av.CodecContext.create("mp3float", "r")
        return kind_of(self._container) == "mp3" and not parser.parse(bytes(last))

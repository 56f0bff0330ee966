"""Decoding a track's packets to frames, and judging the packets that do not decode.

One rule serves every format. If sound follows such packets, the file is damaged and is refused.
If they come at the end, they show a cut when they began as sound. Otherwise they are tags or
padding, and are left out.
"""

from collections.abc import Iterator

import av
from av.container import InputContainer

from skpercept.audio._reading.ffmpeg.opening import CONVINCING_RUN_FRAMES, format_name, traits_of
from skpercept.audio._reading.headers import Header

_TAG_SIGNATURES = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")

# In an undamaged file, only headers and tags lie between and after the packets. One such stretch
# may have this many bytes, or this share of the file. An index may follow, which is largest in AVI.
_MAX_UNREAD_BYTES = 1024
_MAX_UNREAD_SHARE = 0.005
_INDEX_BYTES_PER_PACKET = 16

_AMR_FRAME_S = 0.02
# For each AMR sample rate, the size in bytes of each type of frame. The types for speech, one for
# each bitrate, are numbered first. The others are comfort noise, "no data" and reserved types.
_AMR_SPEECH_BYTES = {
    8000: (13, 14, 16, 18, 20, 21, 27, 32),
    16000: (18, 24, 33, 37, 41, 47, 51, 59, 61),
}
_AMR_PAUSE_BYTES = {8000: (6, 7, 6, 6, 1, 1, 1, 1), 16000: (6, 1, 1, 1, 1, 1, 1)}


def format_of(frame: av.AudioFrame) -> tuple[int, int, str]:
    """Return a frame's sample rate, number of channels and sample format."""
    return frame.sample_rate, frame.layout.nb_channels, frame.format.name


class PacketDecoder:
    """Decodes one sound track, and records how the file ends.

    Attributes
    ----------
    end_s : float
        The latest time that the packets read so far reach, in any track.
    ends_inside_frame : bool
        Whether the last frame is incomplete. It is set when ``frames`` has finished.
    """

    def __init__(
        self, container: InputContainer, track: av.AudioStream, header: Header, name: str
    ) -> None:
        self.end_s = 0.0
        self.ends_inside_frame = False
        self._end_byte = 0  # Where the packets read so far end in the file.
        self._longest_skip_bytes = self._n_packets = 0
        self._container, self._track = container, track
        self._header, self._name = header, name
        self._is_elementary = traits_of(container).is_elementary
        self._codec = track.codec_context
        # These are read in packets of a fixed size, so FFmpeg marks a short last one as corrupt
        # even when the file is whole.
        is_pcm = self._codec.name.startswith("pcm")
        self._has_fixed_packets = is_pcm or format_name(container) in ("wav", "g722")
        self._is_amr = self._codec.name.startswith("amr")
        if self._codec.name in ("mp1", "mp2"):  # These two decoders round and clip to 16 bits.
            self._codec = av.CodecContext.create("mp2float", "r")  # type: ignore[assignment]

    def frames(self) -> Iterator[av.AudioFrame]:
        """Yield the track's frames.

        In an elementary stream, the bytes of a tag can decode by chance. So after a failure or a
        change of format, frames are held back until enough in a row have decoded.
        """
        n_to_confirm = CONVINCING_RUN_FRAMES if self._is_elementary else 1
        held_back: list[av.AudioFrame] | None = None  # None while nothing is in doubt.
        last_sound: av.Packet | None = None
        first_format = None
        failure_s: float | None = None
        for packet in self._packets():
            frames = None if packet is None else self._decode(packet)
            if packet is None or frames is None:
                if held_back is None and not self._is_followed_by_tag(last_sound):
                    failure_s = self.end_s
                held_back = []
                continue
            if self._is_elementary and held_back is None and frames:
                first_format = first_format or format_of(frames[0])
                if format_of(frames[0]) != first_format:
                    held_back = []
            if held_back is not None:
                held_back += frames
                if len(held_back) < n_to_confirm:
                    continue
                # An empty packet only flushes the decoder at the end of the file.
                if failure_s is not None and packet.size:
                    raise ValueError(
                        f"{self._name} is truncated or damaged near {failure_s:.2f} s."
                    )
                frames, held_back = held_back, None
            if packet.size:
                last_sound = packet
            yield from frames
        if self._is_elementary:
            self.ends_inside_frame = last_sound is not None and self._is_cut_at(last_sound)
        else:
            self.ends_inside_frame = failure_s is not None and not self._has_fixed_packets

    @property
    def has_read_whole_file(self) -> bool:
        """Whether the packets fill the size that the file states. FFmpeg skips damage silently."""
        size = self._header.stated_file_size
        index_bytes = _INDEX_BYTES_PER_PACKET * self._n_packets
        n_unread = max(self._longest_skip_bytes, size - self._end_byte - index_bytes)
        return size > 0 and n_unread <= max(_MAX_UNREAD_BYTES, _MAX_UNREAD_SHARE * size)

    def _packets(self) -> Iterator[av.Packet | None]:
        """Yield the track's packets, and None each time that the demuxer fails."""
        # In an elementary stream each failure skips at least a byte, and more sound may follow.
        n_attempts = self._header.content.size if self._is_elementary else 1
        for _ in range(n_attempts):
            try:
                for packet in self._container.demux():
                    if not self._is_elementary:
                        self.end_s = max(self.end_s, self._packet_end_s(packet))
                        self._record_position(packet)
                    if packet.stream is self._track:
                        yield packet
                return
            except av.FFmpegError:
                yield None

    def _record_position(self, packet: av.Packet) -> None:
        self._n_packets += 1
        start = packet.pos or 0
        if self._end_byte:
            self._longest_skip_bytes = max(self._longest_skip_bytes, start - self._end_byte)
        # Packets that were stored together have the position of the first of them, or none.
        self._end_byte = max(self._end_byte, start) + packet.size

    def _packet_end_s(self, packet: av.Packet) -> float:
        if packet.pts is None or not packet.time_base:
            return 0.0
        end_s = (packet.pts + (packet.duration or 0)) * packet.time_base
        # FLV gives its pictures no duration. Assuming one frame period can hide a cut during the
        # last picture, so that is done only when there is no stated size to judge the file by.
        if not packet.duration and not self._header.stated_file_size:
            stream = packet.stream
            if isinstance(stream, av.VideoStream) and stream.average_rate:
                end_s += 1 / stream.average_rate
        return float(end_s)

    def _decode(self, packet: av.Packet) -> list[av.AudioFrame] | None:
        """Return a packet's frames, or None if it is not sound."""
        if packet.is_corrupt and not self._has_fixed_packets:
            return None
        if self._is_elementary and bytes(packet).startswith(_TAG_SIGNATURES):
            return None
        try:
            if self._is_amr and packet.size:
                return _decode_amr(self._codec, packet)
            frames = self._codec.decode(packet)
        except av.FFmpegError:
            return None
        if self._is_elementary:  # Here the time reached is the length of the decoded sound.
            self.end_s += sum(frame.samples / frame.sample_rate for frame in frames)
        return frames

    def _bytes_after(self, packet: av.Packet | None) -> bytes:
        if packet is None or packet.pos is None:
            return b""
        return self._header.content.at(packet.pos + packet.size, 8)

    def _is_followed_by_tag(self, packet: av.Packet | None) -> bool:
        """Where two elementary streams were joined, a tag lies between them. It is not damage."""
        return self._is_elementary and self._bytes_after(packet).startswith(_TAG_SIGNATURES)

    def _is_cut_at(self, last_sound: av.Packet) -> bool:
        """Return whether an elementary stream stops inside this frame or inside the next one."""
        sync_word = self._bytes_after(last_sound)[:2]
        if sync_word and bytes(last_sound).startswith(sync_word):
            return True
        if format_name(self._container) != "mp3":
            return False
        # The MP3 decoder accepts a part of a frame, but the parser gives out only whole frames.
        return not av.CodecContext.create("mp3float", "r").parse(bytes(last_sound))


def _decode_amr(codec: av.AudioCodecContext, packet: av.Packet) -> list[av.AudioFrame] | None:
    """Return an AMR packet's frames, or None if its last frame is cut off.

    FFmpeg's decoder refuses the frames that stand for a pause or a lost frame. They become silence.
    """
    rate = 16000 if "wb" in codec.name else 8000
    frame_bytes = _AMR_SPEECH_BYTES[rate] + _AMR_PAUSE_BYTES[rate]
    content = bytes(packet)
    frames = []
    while content:
        frame_type, is_intact = (content[0] >> 3) & 0xF, content[0] & 0x4
        size = frame_bytes[frame_type]
        if len(content) < size:
            return None
        if frame_type < len(_AMR_SPEECH_BYTES[rate]) and is_intact:
            frames += codec.decode(av.Packet(content[:size]))
        else:
            silence = av.AudioFrame("fltp", "mono", round(_AMR_FRAME_S * rate))
            silence.sample_rate = rate
            silence.planes[0].update(bytes(silence.planes[0].buffer_size))
            frames.append(silence)
        content = content[size:]
    if frames:
        frames[0].pts = packet.pts
    return frames

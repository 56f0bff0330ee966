"""AMR, in which a call's pauses are frames that hold no speech. FFmpeg's decoder refuses those."""

import av

_FRAME_S = 0.02
# The bytes of each type of frame: speech at each bitrate, then the kinds of pause.
_SIZES = {
    8000: ((13, 14, 16, 18, 20, 21, 27, 32), (6, 7, 6, 6, 1, 1, 1, 1)),
    16000: ((18, 24, 33, 37, 41, 47, 51, 59, 61), (6, 1, 1, 1, 1, 1, 1)),
}


def decode(decoder: av.AudioCodecContext, packet: av.Packet) -> list[av.AudioFrame] | None:
    """The packet's frames, with silence for pauses and lost frames; None if one is cut off."""
    rate = 16000 if "wb" in decoder.name else 8000
    speech, pauses = _SIZES[rate]
    content, frames = bytes(packet), []
    while content:
        kind, intact = content[0] >> 3 & 15, content[0] & 4
        size = (speech + pauses)[kind]
        if len(content) < size:
            return None
        if kind < len(speech) and intact:
            frames += decoder.decode(av.Packet(content[:size]))
        else:
            frames.append(av.AudioFrame("fltp", "mono", round(_FRAME_S * rate)))
            frames[-1].sample_rate = rate
            frames[-1].planes[0].update(bytes(frames[-1].planes[0].buffer_size))
        content = content[size:]
    if frames:
        frames[0].pts = packet.pts
    return frames

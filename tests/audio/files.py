"""Writers for the containers that soundfile does not have."""

import io
from fractions import Fraction

import av
import numpy as np
import soundfile


def write_container(path, samples, rate, *, container, codec, video=False, options=None):
    with av.open(str(path), "w", format=container, options=options or {}) as file:
        if video:
            pictures = file.add_stream("mpeg4", rate=5)
            pictures.codec_context.width = pictures.codec_context.height = 32
        if samples is not None:
            stream = file.add_stream(codec, rate=rate, layout="mono")
            stream.codec_context.bit_rate = 192_000
            frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
            frame.sample_rate, frame.pts = rate, 0
            file.mux(stream.encode(frame))
            file.mux(stream.encode(None))
        if video:
            for _ in range(15):
                black = np.zeros((32, 32, 3), np.uint8)
                file.mux(pictures.encode(av.VideoFrame.from_ndarray(black, format="rgb24")))
            file.mux(pictures.encode(None))
    return path


def encoded(sound, rate=44100, **options):
    buffer = io.BytesIO()
    soundfile.write(buffer, sound, rate, **options)
    return bytearray(buffer.getvalue())


def packets_of(stream, samples, rate):
    """Mono samples, coded."""
    frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
    frame.sample_rate, frame.pts = rate, 0
    return stream.encode(frame) + stream.encode(None)


def coded(sound, container, codec, rate=48000, *, edit=list, options=None):
    """A file's bytes. `edit` may drop packets, or change them."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", format=container, options=options or {}) as file:
        stream = file.add_stream(codec, rate=rate, layout="mono")
        stream.codec_context.bit_rate = 64_000
        file.mux(edit(packets_of(stream, sound, rate)))
    return buffer.getvalue()


def slides(sound, container, codec, times_s):
    """The bytes of a video at 44.1 kHz whose pictures, one in 4 s, appear at these times."""
    buffer = io.BytesIO()
    options = {"movflags": "frag_keyframe+delay_moov"} if container == "mp4" else {}
    with av.open(buffer, "w", format=container, options=options) as file:
        video = file.add_stream("flv" if container == "flv" else "mpeg4", rate=Fraction(1, 4))
        video.codec_context.width = video.codec_context.height = 32
        audio = file.add_stream(codec, rate=44100, layout="mono")
        packets = packets_of(audio, sound, 44100)
        for time_s in times_s:
            picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), format="rgb24")
            picture.pts = time_s // 4
            packets += video.encode(picture)
        file.mux(packets + video.encode(None))
    return buffer.getvalue()


def packet_offsets(content):
    """Where each packet of sound starts in a file's bytes."""
    with av.open(io.BytesIO(content)) as file:
        return [packet.pos for packet in file.demux(audio=0) if packet.size]


def id3(size):
    """An ID3v2 tag of random bytes, as a cover picture is."""
    length = bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
    return b"ID3\3\0\0" + length + np.random.default_rng(0).bytes(size)

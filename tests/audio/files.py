"""Writers for the containers that soundfile does not have."""

import io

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


def id3(size):
    """An ID3v2 tag of random bytes, as a cover picture is."""
    length = bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
    return b"ID3\3\0\0" + length + np.random.default_rng(0).bytes(size)

"""Writers for the containers that soundfile does not have."""

import av
import numpy as np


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

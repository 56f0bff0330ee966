import os
import stat

import av
import numpy as np
import pytest
from scipy.signal import correlate

from skpercept.audio.codecs import CODECS, encode, round_trip
from skpercept.exceptions import AudioWarning
from tests.experiment.support import umask
from tests.sounds import melody, noisy


def lag(coded, sound):
    return np.argmax(correlate(coded, sound)) - len(sound) + 1


def snr_db(coded, sound):
    return 10 * np.log10(np.sum(sound**2) / np.sum((coded - sound) ** 2))


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("rate", [8000, 22050, 37800, 44100, 96000])
def test_round_trip_keeps_the_timeline_and_the_channels(codec, rate):
    sound = np.stack([melody(0.4, rate, seed) for seed in (0, 1)])
    coded = round_trip(sound, rate, codec=codec, bitrate_kbps=128)
    assert coded.shape == sound.shape
    assert coded.dtype == np.float32
    assert [lag(*pair) for pair in zip(coded, sound, strict=True)] == [0, 0]
    assert snr_db(coded, sound) > 15


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("n_samples", [1, 500, 20001])
def test_round_trip_keeps_any_length(codec, n_samples):
    coded = round_trip(melody()[-n_samples:], 44100, codec=codec, bitrate_kbps=16)
    assert coded.shape == (n_samples,)


@pytest.mark.parametrize(
    ("codec", "name"), [("mp3", "a.mp3"), ("aac", "a.m4a"), ("opus", "a.opus"), ("aac", "a.aac")]
)
@pytest.mark.parametrize("bitrate_kbps", [24, 64])
def test_the_file_has_the_codec_and_the_bitrate(tmp_path, codec, name, bitrate_kbps):
    sound = noisy(melody(1.5), 30)
    spent_kbps = encode(sound, 44100, tmp_path / name, codec=codec, bitrate_kbps=bitrate_kbps)
    with av.open(tmp_path / name) as file:
        assert file.streams.audio[0].codec_context.name.startswith(codec)
        header = 7 if name == "a.aac" else 0  # ADTS puts its framing inside each packet.
        n_bits = 8 * sum(packet.size - header for packet in file.demux() if packet.size)
    assert n_bits / 1500 == pytest.approx(bitrate_kbps, rel=0.15)
    assert spent_kbps == pytest.approx(bitrate_kbps, rel=0.1)


@pytest.mark.parametrize(
    ("codec", "bitrate_kbps"),
    [("mp3", 100), ("mp3", 448), ("aac", 4), ("aac", 320), ("opus", 4), ("opus", 300)],
)
def test_a_bitrate_that_the_encoder_would_replace_is_refused(codec, bitrate_kbps):
    with pytest.raises(ValueError, match=f"no bitrate of {bitrate_kbps} kbps.*offers"):
        round_trip(melody(0.1), 44100, codec=codec, bitrate_kbps=bitrate_kbps)


def test_a_missed_bitrate_is_reported():
    with pytest.warns(AudioWarning, match=r"spent 1\d kbps .* not the 8 kbps"):
        round_trip(noisy(melody()), 44100, codec="aac", bitrate_kbps=8)


@pytest.mark.filterwarnings("error")
def test_bits_saved_on_silence_are_not_a_missed_bitrate(tmp_path):
    sound = np.pad(noisy(melody()), 44100)
    assert encode(sound, 44100, tmp_path / "a.opus", codec="opus", bitrate_kbps=64) < 32


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.zeros((100, 2)), "shape"),
        (np.zeros(0), "empty"),
        (np.zeros(100, np.int16), "floats"),
        (np.full(100, np.nan), "NaN"),
    ],
)
def test_bad_samples_are_refused(samples, cause):
    with pytest.raises(ValueError, match=cause):
        round_trip(samples, 44100, codec="mp3", bitrate_kbps=64)


@pytest.mark.parametrize("rate", [0, 44.1, 44100.5, 1e12, np.nan, "44100", None])
def test_a_bad_sample_rate_is_refused(rate):
    with pytest.raises(ValueError, match="sample_rate must be"):
        round_trip(melody(0.1), rate, codec="mp3", bitrate_kbps=64)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_new_file_follows_the_umask_and_a_replaced_one_keeps_its_mode(tmp_path):
    path = tmp_path / "a.mp3"
    with umask(0o027):
        encode(melody(0.1), 44100, path, codec="mp3", bitrate_kbps=64)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        path.chmod(0o604)
        encode(melody(0.1), 44100, path, codec="mp3", bitrate_kbps=32)
        assert stat.S_IMODE(path.stat().st_mode) == 0o604

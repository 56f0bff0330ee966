from importlib.resources import files

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from skpercept import audio
from skpercept.experiment import layer1
from skpercept.experiment.layer1 import _encoder, _masking
from tests.experiment.test_codecs import lag, snr_db
from tests.sounds import melody, noisy

STANDARD = [("standard", kbps) for kbps in range(32, 449, 32)]
PAPER = [("paper", kbps) for kbps in (40, 32, 24, 16)]
SOUND = noisy(melody(0.3), 30)


def read_with_soundfile(path):
    return soundfile.read(path, always_2d=True)[0].T


def read_with_pyav(path):
    with av.open(path) as file:
        assert file.streams.audio[0].codec_context.name.startswith("mp1")
        to_float = av.AudioResampler("fltp")
        frames = [out for frame in file.decode(audio=0) for out in to_float.resample(frame)]
    return np.hstack([frame.to_ndarray() for frame in frames])


def on_time(decoded, sound):
    return decoded[:, 481 : 481 + sound.shape[-1]].reshape(sound.shape)


def frames_of(path):
    """Each frame's header bitrate, size, and bits of scale factors and samples."""
    text = "".join(f"{byte:08b}" for byte in path.read_bytes())
    while text:
        assert text[:16] == "1" * 16
        kbps, rate = 32 * int(text[16:20], 2), (44100, 48000, 32000)[int(text[20:22], 2)]
        size = 32 * (12000 * kbps // rate + int(text[22]))
        table_end = 32 + (128 if text[24:26] == "11" else 256)
        table = [int(text[at : at + 4], 2) for at in range(32, table_end, 4)]
        used = sum(6 + 12 * (entry + 1) for entry in table if entry)
        assert 15 not in table
        assert table_end + used <= size <= len(text)
        assert "1" not in text[table_end + used : size]
        yield kbps, size, used
        text = text[size:]


def tone(frequency_hz, amplitude=0.5, n_samples=4096):
    return amplitude * np.sin(2 * np.pi * frequency_hz * np.arange(n_samples) / 44100)


@pytest.mark.parametrize("rate", [32000, 44100, 48000])
@pytest.mark.parametrize(("counting", "kbps"), STANDARD + PAPER)
def test_both_decoders_accept_every_rate_and_agree(tmp_path, capfd, rate, counting, kbps):
    layer1.encode(SOUND, rate, tmp_path / "a.mp1", bitrate_kbps=kbps, counting=counting)
    first, second = read_with_soundfile(tmp_path / "a.mp1"), read_with_pyav(tmp_path / "a.mp1")
    assert soundfile.info(tmp_path / "a.mp1").samplerate == rate
    np.testing.assert_allclose(first, second, atol=2e-4)
    assert lag(first[0], SOUND) == layer1.DELAY_SAMPLES
    assert snr_db(on_time(first, SOUND), SOUND) > 3
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("read", [read_with_soundfile, read_with_pyav])
@pytest.mark.parametrize("n_channels", [1, 2])
def test_the_top_rate_passes_40_db_on_tonal_music(tmp_path, read, n_channels):
    sound = np.stack([melody(seed=seed) for seed in range(n_channels)])
    layer1.encode(sound, 44100, tmp_path / "a.mp1", bitrate_kbps=448)
    assert snr_db(on_time(read(tmp_path / "a.mp1"), sound), sound) > 40


@pytest.mark.parametrize("name", ["guitar", "harpsichord", "moonlight", "ravel", "sopr", "strauss"])
def test_the_top_rate_passes_40_db_on_recordings(tmp_path, shared, name):
    sound = audio.load(shared / "music" / f"{name}.flac", sample_rate=44100, mono=True)[0]
    sound = sound[:, 44100 : 4 * 44100]
    layer1.encode(sound, 44100, tmp_path / "a.mp1", bitrate_kbps=448)
    for read in (read_with_soundfile, read_with_pyav):
        assert snr_db(on_time(read(tmp_path / "a.mp1"), sound), sound) > 40


@pytest.mark.parametrize(("counting", "kbps"), STANDARD + PAPER)
def test_no_frame_passes_its_budget_or_wastes_it(tmp_path, counting, kbps):
    layer1.encode(SOUND, 44100, tmp_path / "a.mp1", bitrate_kbps=kbps, counting=counting)
    header_kbps, size, used = np.array(list(frames_of(tmp_path / "a.mp1"))).T
    budget = size - 160 if counting == "standard" else kbps * 384 / 44.1
    assert np.all(used <= budget)
    assert np.all(used > budget - 30)
    assert set(header_kbps) == {kbps if counting == "standard" else 64}
    assert 0 <= len(size) * header_kbps[0] * 384 / 44.1 - size.sum() < 32


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 2), st.integers(1, 900)),
        elements=st.floats(-1, 1, width=32),
    ),
    st.sampled_from([32000, 44100, 48000]),
    st.floats(4, 400),
)
def test_any_audio_keeps_to_any_budget(tmp_path, sound, rate, kbps):
    layer1.encode(sound, rate, tmp_path / "a.mp1", bitrate_kbps=kbps, counting="paper")
    assert max(used for _, _, used in frames_of(tmp_path / "a.mp1")) <= 384000 * kbps / rate
    for read in (read_with_soundfile, read_with_pyav):
        assert read(tmp_path / "a.mp1").shape[1] >= 481 + sound.shape[1]


@pytest.mark.parametrize("rate", [8000, 44100, 96000])
def test_round_trip_keeps_the_timeline(rate):
    sound = np.stack([melody(0.3, rate, seed) for seed in (0, 1)])
    coded = layer1.round_trip(sound, rate, bitrate_kbps=448)
    assert coded.shape == sound.shape
    assert snr_db(coded, sound) > 35


def test_silence_stays_silent():
    assert not layer1.round_trip(np.zeros(2000), 44100, bitrate_kbps=64).any()


def test_a_repeating_sound_is_coded_alike_from_start_to_end():
    # The period is three frames, and at 48 kHz all frames have one size. The sound is long enough
    # to be encoded in several blocks, whose joins must leave no trace.
    period = SOUND[3000 : 3000 + 3 * 384]
    coded = layer1.round_trip(np.tile(period, 200), 48000, bitrate_kbps=96).reshape(200, -1)
    np.testing.assert_allclose(coded[2:-2], np.tile(coded[2], (196, 1)), atol=1e-6)


def test_the_filter_bank_equals_plain_filtering():
    table = files("skpercept") / "data" / "layer1_prototype.csv"
    n, h = np.loadtxt(table, delimiter=",", skiprows=1).T
    sound = np.random.default_rng(0).standard_normal(768)
    subbands = _encoder.split_into_subbands(np.pad(sound, (_encoder.HISTORY_SAMPLES, 0))).reshape(
        -1, 32
    )
    for k in range(32):
        response = h / 65536 / 32 * np.cos((2 * k + 1) * (n - 16) * np.pi / 64)
        np.testing.assert_allclose(
            subbands[:, k], np.convolve(sound, response)[31:768:32], atol=1e-12
        )


def test_a_tone_is_a_tonal_masker_and_a_click_is_noise():
    tones, noises = _masking.find_maskers(
        _masking.power_spectra(tone(12 * 44100 / 512, 1, 512)), 44100
    )
    assert tones.bark == pytest.approx([8.7], abs=0.1)
    assert tones.level_db == pytest.approx([90.302 + 10 * np.log10(1.5)], abs=0.01)
    assert len(noises.bark) == 0
    tones, noises = _masking.find_maskers(_masking.power_spectra(np.eye(512)[256]), 44100)
    assert len(tones.bark) == 0
    assert len(noises.bark) >= 23


def test_masking_spreads_upward():
    def audibility_db(frequency_hz, masker_amplitude):
        sound = tone(frequency_hz, 0.002) + tone(3100, masker_amplitude)
        subbands = _encoder.split_into_subbands(sound[: 480 + 384 * 4])
        scale_factors = _encoder.SCALE_FACTORS[_encoder.scale_factor_indices(subbands)]
        return _masking.signal_to_mask_db(sound, scale_factors, 44100)[2, int(frequency_hz / 689)]

    assert audibility_db(4500, 0) > 10
    assert audibility_db(4500, 0.5) < 0
    assert audibility_db(1700, 0.5) > 10


@given(st.integers(0, 6000), st.integers(0, 1000))
def test_allocation_equals_one_step_at_a_time(budget, seed):
    need_db = np.random.default_rng(seed).uniform(-30, 40, (2, 32))
    for need, found in zip(
        need_db, _encoder.allocate_bits(need_db, np.full(2, budget)), strict=True
    ):
        bits, left = [0] * 32, budget
        while able := [k for k in range(32) if bits[k] < 15 and (12 if bits[k] else 30) <= left]:
            k = min(able, key=lambda k: _encoder._QUANTISER_SNR_DB[bits[k]] - need[k])
            left -= 12 if bits[k] else 30
            bits[k] += 1 if bits[k] else 2
        assert list(found) == bits


@pytest.mark.parametrize(
    ("sound", "options", "cause"),
    [
        (SOUND, {"bitrate_kbps": 40}, "32 to 448 kbps in steps of 32"),
        ([SOUND, SOUND], {"bitrate_kbps": 32}, "64 to 448"),
        (SOUND, {"bitrate_kbps": 448, "counting": "paper"}, "4 to 426 kbps"),
        (SOUND, {"bitrate_kbps": 3, "counting": "paper"}, "4 to 426 kbps"),
        (SOUND, {"bitrate_kbps": 64, "counting": "mine"}, "counting"),
        (100 * SOUND, {"bitrate_kbps": 64}, "above full scale"),
    ],
)
def test_what_cannot_be_coded_is_refused(tmp_path, sound, options, cause):
    with pytest.raises(ValueError, match=cause):
        layer1.encode(sound, 44100, tmp_path / "a.mp1", **options)
    assert not list(tmp_path.iterdir())

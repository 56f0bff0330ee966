import io
import re

import numpy as np
import pytest
import soundfile
import soxr

from skpercept.experiment.listening import ListeningTest
from skpercept.experiment.listening._stimuli import read_pairs, render
from tests.listening.support import Listener, query
from tests.sounds import melody


@pytest.fixture
def mixed_table(tmp_path):
    """One reference, and tests that differ from it in everything that a file can."""
    sound = melody(0.3, 22050)
    files = {
        "original.wav": (sound, 22050, "PCM_16"),
        "narrow.flac": (soxr.resample(sound, 22050, 8000), 8000, "PCM_16"),
        "wide.wav": (soxr.resample(sound, 22050, 48000), 48000, "PCM_24"),
        "coded.mp3": (sound, 22050, None),
        "coded.ogg": (sound, 22050, None),
        "short.wav": (sound[:1000], 22050, "PCM_U8"),
        "long.wav": (np.tile(sound, 2), 22050, "PCM_16"),
        "stereo.wav": (np.stack([sound, -sound], axis=1), 22050, "PCM_16"),
        "loud.wav": (4 * sound, 22050, "FLOAT"),
    }
    for name, (samples, rate, subtype) in files.items():
        soundfile.write(tmp_path / name, samples, rate, subtype)
    rows = "".join(f"original.wav,{name},secret-{name}\n" for name in files)
    (tmp_path / "pairs.csv").write_text("reference,test,condition\n" + rows)
    return tmp_path / "pairs.csv"


@pytest.mark.filterwarnings("ignore::skpercept.exceptions.AudioWarning")
@pytest.mark.parametrize("as_scored", [False, True])
def test_nothing_but_the_samples_differs_between_conditions(mixed_table, serve, as_scored):
    test = serve(mixed_table, as_scored=as_scored)
    listener = Listener(test.url)
    replies, rounds = [], set()
    while "round" in listener.state:
        assert listener.state.keys() == {
            *("stage", "round", "rated", "total", "practice_rounds", "break_every")
        }
        rounds.add(listener.state["round"])
        replies += [listener.clip("reference"), listener.clip("test")]
        listener.rate(50)

    assert len(rounds) == 9
    assert all(re.fullmatch("[0-9a-f]{32}", token) for token in rounds)
    assert len({(len(reply.content), reply.content[:44]) for reply in replies}) == 1
    headers = [{**reply.headers, "date": ""} for reply in replies]
    assert all(each == headers[0] for each in headers)
    assert not {"etag", "last-modified", "content-disposition"} & headers[0].keys()
    assert headers[0]["cache-control"] == "no-store"
    # Not even the hidden reference has the bytes of its reference.
    assert len({reply.content for reply in replies}) == 18

    Listener(test.url)
    assert query(test.database, "SELECT count(DISTINCT token) FROM rounds") == [(18,)]


def test_the_playback_format_loses_nothing(mixed_table):
    pairs = {pair.test.path.name: pair for pair in read_pairs(mixed_table)}
    heard = {
        name: soundfile.read(io.BytesIO(render(pair, "test")))[0] for name, pair in pairs.items()
    }
    assert heard["long.wav"].shape == (28800, 2)
    assert np.abs(heard["long.wav"][14400:]).max() > 0.2
    assert np.abs(heard["short.wav"][2400:]).max() < 1e-6
    np.testing.assert_allclose(*(heard["stereo.wav"] * [1, -1]).T, atol=1e-4)
    # One gain for the whole set: the loud clip is not clipped, and is still four times as loud.
    np.testing.assert_allclose(heard["loud.wav"], 4 * heard["original.wav"], atol=2e-4)
    assert [name for name, pair in pairs.items() if pair.is_hidden_reference] == ["original.wav"]


def test_a_plain_clip_is_served_as_it_is(table):
    pair = read_pairs(table)[2]
    heard, rate = soundfile.read(io.BytesIO(render(pair, "test")))
    assert rate == 16000
    np.testing.assert_allclose(heard, soundfile.read(pair.test.path)[0], atol=2**-23)


def test_a_copy_in_another_format_is_a_hidden_reference(table):
    samples, rate = soundfile.read(table.with_name("clip0_reference.wav"), dtype="int16")
    soundfile.write(table.with_name("copy.flac"), np.stack([samples, samples], axis=1), rate)
    table.write_text("reference,test\nclip0_reference.wav,copy.flac\n")
    assert read_pairs(table)[0].is_hidden_reference


@pytest.mark.parametrize("as_scored", [False, True])
def test_a_mono_reference_and_its_stereo_copy_can_both_be_references(table, as_scored):
    samples, rate = soundfile.read(table.with_name("clip0_reference.wav"))
    stereo = np.stack([samples, samples], axis=1)
    soundfile.write(table.with_name("copy.wav"), stereo, rate, "FLOAT")
    table.write_text("ref,test\nclip0_reference.wav,clip0_mild.wav\ncopy.wav,clip0_harsh.wav\n")
    for pair in read_pairs(table, as_scored=as_scored):
        heard = soundfile.read(io.BytesIO(render(pair, "reference")))[0]
        np.testing.assert_allclose(heard, stereo, atol=2**-22)
        assert soundfile.read(io.BytesIO(render(pair, "test")))[0].shape == stereo.shape


def test_an_error_names_its_file_to_the_experimenter_only(table, serve, caplog):
    listener = Listener(serve(table).url)
    for file in table.parent.glob("*.wav"):
        soundfile.write(file, np.zeros(100), 16000)
    reply = listener.clip("test")
    assert reply.status_code == 503
    assert "clip" not in reply.text
    assert re.search(r"clip\d_\w+\.wav has changed", caplog.text)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [(None, "clip1_mild"), (np.zeros((800, 6)), "6 channels"), (np.zeros(8000 * 121), "121 s")],
)
def test_unplayable_audio_is_refused_before_anyone_listens(table, samples, cause):
    file = table.with_name("clip1_mild.wav")
    file.unlink()
    if samples is not None:
        soundfile.write(file, samples, 8000)
    with pytest.raises((ValueError, OSError), match=cause):
        ListeningTest(table, port=0)
    assert not table.with_suffix(".sqlite").exists()


def test_the_tables_encoding_can_be_given(table, serve):
    rows = "reference,test,condition\nclip0_reference.wav,clip0_mild.wav,шум\n"
    table.write_text(rows, encoding="koi8-r")
    test = serve(table, encoding="koi8-r")
    assert query(test.database, "SELECT condition FROM pairs") == [("шум",)]


def test_a_repeated_row_is_one_pair(table):
    table.write_text(table.read_text() + "clip0_reference.wav,./clip0_mild.wav,clip0,again\n")
    with pytest.warns(UserWarning, match="repeat an earlier row"):
        assert len(read_pairs(table)) == 6

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

import skpercept
from skpercept._utils import Message
from skpercept.audio import codecs, open_signal
from skpercept.datasets import load_pairs
from skpercept.exceptions import AudioWarning
from skpercept.experiment import degrade, layer1
from tests.experiment.support import modes, umask
from tests.experiment.test_codecs import lag, snr_db
from tests.sounds import melody, noisy

QUICK = {"duration_s": 0.3, "clips_per_track": 1, "bitrates_kbps": [32]}
QUICK_FLAGS = ("--duration", 0.3, "--clips-per-track", 1, "--bitrates", 32)


@pytest.fixture
def music(tmp_path):
    """Call to add a track to the folder, which it returns."""

    def add(name="song.wav", sound=None, rate=44100):
        path = tmp_path / "music" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, melody(0.6) if sound is None else sound, rate)
        return tmp_path / "music"

    return add


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def rows(table):
    with table.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def rungs(ladder):
    return [soundfile.read(test)[0] for _, test in load_pairs(ladder.table).pairs]


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def rms_db(sound):
    return 10 * np.log10(np.mean(sound**2))


def test_the_defaults_follow_oh_et_al(cli, music, out):
    stereo = np.stack([np.tile(melody(4, 48000, seed), 8) for seed in (0, 1)], axis=1)
    result = cli("degrade", music("song.wav", stereo, 48000), "-o", out)
    assert (result.exit_code, result.stdout) == (0, f"{out / 'pairs.csv'}\n")
    assert "warning" not in result.stderr
    assert list(rows(out / "pairs.csv")[0]) == ["reference", "test", "group", "condition"]
    data = load_pairs(out / "pairs.csv")
    assert list(data.conditions) == ["reference", "40 kbps", "32 kbps", "24 kbps", "16 kbps"] * 3
    assert list(data.groups) == [f"song_{n}" for n in (1, 2, 3) for _ in range(5)]
    for (reference_path, test_path), condition in zip(data.pairs, data.conditions, strict=True):
        (reference, rate), (test, _) = soundfile.read(reference_path), soundfile.read(test_path)
        assert (rate, reference.shape, test.shape) == (44100, (66150,), (66150,))
        assert rms_db(reference) == pytest.approx(-23, abs=0.01)
        assert lag(test, reference) == 0
        assert np.array_equal(test, reference) == (condition == "reference")
    assert len({Path(test).stat().st_size for _, test in data.pairs}) == 1


def test_the_options_reach_the_clips(cli, music, out):
    stereo = np.stack([melody(3, seed=seed) for seed in (0, 1)], axis=1)
    flags = "--duration 0.5 --interval 1 --clips-per-track 2 --sample-rate 32000 --stereo --rms -30"
    flags += " --bitrates 64,128 --codec mp1 --no-hidden-reference --fade 0"
    assert cli("degrade", music("song.wav", stereo), "-o", out, *flags.split()).exit_code == 0
    assert list(load_pairs(out / "pairs.csv").conditions) == ["64 kbps", "128 kbps"] * 2
    track = skpercept.audio.load(music("song.wav", stereo) / "song.wav", sample_rate=32000)[0].T
    for clip in rows(out / "clips.csv"):
        reference, rate = soundfile.read(out / "audio" / clip["group"] / "reference.wav")
        cut = track[round(float(clip["start_s"]) * rate) :][:16000]
        np.testing.assert_allclose(reference, cut * 10 ** ((-30 - rms_db(cut)) / 20), atol=1e-4)


@pytest.mark.parametrize("codec", ["layer1", "mp3", "aac", "opus"])
def test_a_rung_is_the_middle_of_a_longer_coded_passage(music, out, codec):
    options = {"duration_s": 0.5, "interval_s": 0.5, "clips_per_track": 3, "fade_ms": 0}
    folder = music(sound=noisy(melody(1.5), 30))
    ladder = degrade(folder, out, codec=codec, bitrates_kbps=[64], **options)
    reference, test = rungs(ladder)[2:4]
    track = soundfile.read(folder / "song.wav")[0]
    track *= 10 ** (-23 / 20) / np.sqrt(np.mean(track[22050:44100] ** 2))
    if codec == "layer1":
        coded = layer1.round_trip(track, 44100, bitrate_kbps=64, counting="paper")
    else:
        coded = codecs.round_trip(track, 44100, codec=codec, bitrate_kbps=64)
    middle = coded[22050:44100]
    np.testing.assert_allclose(test, middle, atol=1 / 32768)
    assert lag(test, reference) == 0
    assert snr_db(test, reference) > 15


def test_every_rung_fades_in_and_out(music, out):
    for rung in rungs(degrade(music(sound=0.5 * np.cos(np.arange(44100) / 9)), out, **QUICK)):
        assert np.abs(rung[[0, 1, -2, -1]]).max() < 1e-3


def test_peaks_lower_the_whole_ladder_and_are_not_clipped(music, out):
    clicks = np.zeros(13230)
    clicks[1000::6000] = 0.5
    with pytest.warns(AudioWarning, match="song.wav.*RMS of -3.*exceed full scale"):
        ladder = degrade(music(sound=clicks), out, **{**QUICK, "bitrates_kbps": [400, 16]})
    reference, fine, coarse = rungs(ladder)
    assert 0.98 < max(np.abs(rung).max() for rung in (reference, fine, coarse)) < 1
    assert snr_db(fine, reference) > 30
    assert float(rows(out / "clips.csv")[0]["rms_db"]) == pytest.approx(rms_db(reference), abs=0.01)


def test_bad_tracks_are_reported_and_the_rest_done(cli, music, out):
    music("quiet.wav", np.zeros(44100))
    music("brief.wav", melody(0.1))
    folder = music()
    (folder / "broken.mp3").write_text("no sound here")
    for name in ("cover.jpg", "._song.wav"):
        (folder / name).write_text("not a track")
    result = cli("degrade", folder, "-o", out, *QUICK_FLAGS)
    assert result.exit_code == 1
    for words in ("quiet.wav is silent", "brief.wav lasts 0.1 s", "broken.mp3", "skipped: 3"):
        assert words in result.stderr
    assert set(load_pairs(out / "pairs.csv").groups) == {"song_1"}


def test_a_track_with_too_few_candidates_says_so(music, out):
    with pytest.warns(AudioWarning, match="song.wav gives 1 of 3 clips: it lasts 0.6 s"):
        ladder = degrade(music(), out, duration_s=0.3)
    assert (ladder.n_clips, ladder.n_pairs, ladder.skipped) == (1, 5, {})


def test_channels_that_cancel_are_not_taken_for_silence(music, out):
    with pytest.warns(AudioWarning, match="cancel"):
        ladder = degrade(music(sound=melody(0.6)[:, None] * [1, -1]), out, **QUICK)
    assert rms_db(rungs(ladder)[0]) == pytest.approx(-23, abs=0.01)


def test_any_names_stay_apart_and_stay_text(music, out):
    names = ["a.wav", "a.flac", "cd2/A.wav", "a-2.wav", "=1+1.wav", "-@.wav", 'é;,"\\\n.wav']
    for seed, name in enumerate([*names, "1e5.wav", "音" * 80 + ".wav"]):
        folder = music(name, melody(0.3, seed=seed))
    ladder = degrade([folder, folder / "a.wav"], out, hidden_reference=False, **QUICK)
    assert len({rung.tobytes() for rung in rungs(ladder)}) == ladder.n_clips == 9
    assert len({group.lower() for group in load_pairs(ladder.table).groups}) == 9
    assert all(cell[0].isalnum() for row in rows(ladder.table) for cell in row.values())


def test_a_track_named_like_a_formula_stays_text(music, out, monkeypatch):
    monkeypatch.chdir(music("=1+1.wav"))
    degrade(".", out, **QUICK)
    assert rows(out / "clips.csv")[0]["track"] == "'=1+1.wav"


def test_an_earlier_ladder_survives_all_but_a_finished_overwrite(music, out):
    old, new = music("old.wav") / "old.wav", music("new.wav") / "new.wav"
    degrade(old, out, **QUICK)
    (out / "ratings.db").write_text("precious")
    before = contents(out)

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(FileExistsError, match="--overwrite"):
        degrade(new, out, **QUICK)
    with pytest.raises(KeyboardInterrupt):
        degrade(new, out, overwrite=True, progress=interrupt, **QUICK)
    with pytest.raises(ValueError, match="would be replaced"):
        degrade(out / "audio/old_1/reference.wav", out, overwrite=True, **QUICK)
    assert contents(out) == before
    with pytest.warns(AudioWarning, match="still holds ratings.db"):
        degrade(new, out, overwrite=True, **QUICK)
    assert (out / "ratings.db").read_text() == "precious"
    assert [path.name for path in (out / "audio").iterdir()] == ["new_1"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no file modes")
@pytest.mark.parametrize(
    ("mask", "file", "folder"), [(0o002, 0o664, 0o775), (0o027, 0o640, 0o750)], ids=oct
)
def test_new_files_follow_the_umask_and_replaced_ones_keep_their_mode(
    music, out, mask, file, folder
):
    while_working = {}
    with umask(mask):
        degrade(music(), out, progress=lambda *_: while_working.update(modes(out)), **QUICK)
    assert set(while_working.values()) == {file, folder}
    assert modes(out) == {
        **dict.fromkeys([".", "audio", "audio/song_1"], folder),
        **dict.fromkeys(["pairs.csv", "clips.csv"], file),
        **dict.fromkeys(["audio/song_1/reference.wav", "audio/song_1/32kbps.wav"], file),
    }

    (out / "pairs.csv").chmod(0o600)
    (out / "audio/song_1").chmod(0o700)
    before = modes(out)
    with umask(0o022):
        degrade(music(), out, overwrite=True, **QUICK | {"bitrates_kbps": [32, 16]})
    assert modes(out) == before | {"audio/song_1/16kbps.wav": 0o644}


@pytest.mark.parametrize("other_track", [False, True])
def test_advice_that_degrade_cannot_follow_is_left_out(cli, music, out, monkeypatch, other_track):
    def open_or_refuse(path, **options):
        if path.name == "odd.wav":
            raise ValueError(Message("odd.wav has no header.", {"--raw": "Pass --raw."}))
        track = open_signal(path, **options)
        track.notes.append(Message("song.wav is cut off.", {"--raw": "Pass --raw."}))
        return track

    monkeypatch.setattr("skpercept.experiment._rungs.open_signal", open_or_refuse)
    if other_track:
        music()
    result = cli("degrade", music("odd.wav"), "-o", out, *QUICK_FLAGS)
    assert result.exit_code == (1 if other_track else 2)
    assert "odd.wav has no header." in result.stderr
    assert ("song.wav is cut off." in result.stderr) == other_track
    assert "--raw" not in result.stderr


def test_linked_folders_are_searched_once_and_hidden_ones_never(music, out, tmp_path):
    music("disc/song.wav")
    music(".trash/deleted.wav")
    folder = music(".partial.wav")
    (tmp_path / "elsewhere").mkdir()
    soundfile.write(tmp_path / "elsewhere" / "linked.wav", melody(0.6), 44100)
    (folder / "more").symlink_to(tmp_path / "elsewhere")
    (folder / "same disc").symlink_to(folder / "disc")
    (folder / "disc" / "up").symlink_to(folder)
    counts = []
    degrade(folder, out, progress=lambda *count: counts.append(count), **QUICK)
    assert [row["group"] for row in rows(out / "clips.csv")] == ["song_1", "linked_1"]
    assert counts == [(1, 2), (2, 2)]


def test_a_ladder_among_the_tracks_is_not_taken_for_music(music):
    folder = music()
    degrade(folder, folder / "out", **QUICK)
    assert degrade(folder, folder / "out", overwrite=True, **QUICK).n_clips == 1


def test_jobs_do_not_change_the_result(music, tmp_path):
    music("other.wav", melody(0.6, seed=1))
    for n_jobs in (1, 2):
        degrade(music(), tmp_path / str(n_jobs), n_jobs=n_jobs, **QUICK)
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--codec flac", "layer1, mp1, mp3, aac, opus"),
        ("--codec mp3 --bitrates 100", "no bitrate of 100 kbps"),
        ("--codec mp1", "steps of 32"),
        ("--bitrates 32,32", "different"),
        ("--bitrates high", "takes numbers"),
        ("--bitrates nan", "no bitrate"),
        ("--interval 1", "overlap"),
        ("--duration nan", "duration"),
        ("--clips-per-track 0", "number of clips"),
        ("--sample-rate 44", "sample rate"),
        ("--rms 23", "RMS"),
        ("--fade 1000", "fade"),
        ("--duration 5", "No track gave a clip"),
    ],
)
def test_wrong_use_names_the_cause_and_leaves_nothing(cli, music, out, flags, cause):
    result = cli("degrade", music(), "-o", out, *flags.split())
    assert result.exit_code == 2
    assert cause in result.stderr
    assert not out.exists()


def test_missing_and_empty_folders_are_named(tmp_path, out):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        degrade(tmp_path / "nowhere", out)
    with pytest.raises(ValueError, match="no audio files"):
        degrade(tmp_path, out)


@pytest.mark.filterwarnings("ignore:.*(of 3 clips|exceed full scale)")
@pytest.mark.slow
def test_bm_distance_rises_down_every_ladder_of_real_music(shared, out):
    ladder = degrade(shared / "music", out)
    assert not ladder.skipped
    assert ladder.n_clips >= 9
    pairs = load_pairs(ladder.table).pairs
    # Matching peaks moves a rung's level by chance, so the order must hold without it too.
    unmatched = skpercept.make_metric("bm")
    unmatched[0].set_params(match_level=False)
    for metric in (skpercept.make_metric("bm"), unmatched):
        distances = metric.predict(pairs).reshape(-1, 5)
        assert np.all(distances[:, 0] == 0)
        assert np.all(np.diff(distances) > 0), distances


def test_a_missed_bitrate_is_reported_with_its_track(music, tmp_path):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, 66150)
    options = QUICK | {"codec": "aac", "bitrates_kbps": [8], "duration_s": 1.0}
    with pytest.warns(AudioWarning, match=r"song\.wav: The aac encoder spent") as caught:
        degrade(music(sound=noise), tmp_path / "ladder", **options)
    assert [each.message.args[0].kind for each in caught] == ["bitrate"]

import pytest
from numpy.testing import assert_allclose

from skpercept import LinearPerceptualMetric, load_metric, load_ratings, make_metric

QUICK = ("--metric", "bm-linear", "--max-updates", 10, "--jobs", 1)


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model.json"


def write_table(path, rows, encoding="utf-8"):
    lines = ["reference,test,score,note", *(f"{a},{b},{score},шум" for (a, b), score in rows)]
    path.write_text("\n".join(lines), encoding=encoding)
    return path


def test_writes_what_python_would_fit(cli, rated_audio, model):
    result = cli("train", rated_audio["table"], "-o", model, *QUICK, "--seed", 3)
    assert result.exit_code == 0
    assert "24 pairs of 6 clips" in result.stdout
    assert "in-sample" in result.stdout
    assert "fold 6 of 6" in result.stderr
    data = load_ratings(rated_audio["table"])
    expected = make_metric("bm-linear", max_updates=10, random_state=3).fit(data.pairs, data.target)
    assert_allclose(load_metric(model).predict(data.pairs), expected.predict(data.pairs))

    again = model.with_name("again.json")
    cli("train", rated_audio["table"], "-o", again, "-m", model, "--seed", 3, "-j", 1)
    assert again.read_bytes() == model.read_bytes()


def test_scale_and_encoding(cli, rated_audio, model, tmp_path):
    rows = zip(rated_audio["paths"], 10 - rated_audio["target"] / 10, strict=True)
    table = write_table(tmp_path / "ten.csv", rows, "cp1251")
    options = ("--scale", "0:10", "--encoding", "cp1251", "-m", "bm", "-j", 1)
    assert cli("train", table, "-o", model, *options).exit_code == 0
    predicted = load_metric(model).predict(rated_audio["paths"])
    assert predicted.mean() == pytest.approx(rated_audio["target"].mean())


def test_an_existing_file_is_replaced_only_on_request(cli, rated_audio, model):
    model.write_text("earlier")
    result = cli("train", rated_audio["table"], "-o", model, *QUICK)
    assert (result.exit_code, model.read_text()) == (2, "earlier")
    assert "--overwrite" in result.stderr
    assert cli("train", rated_audio["table"], "-o", model, *QUICK, "--overwrite").exit_code == 0
    assert load_metric(model)[-1].max_updates == 10


def test_an_input_is_never_replaced(cli, rated_audio):
    for path in (rated_audio["table"], rated_audio["paths"][3][1]):
        before = path.read_bytes()
        result = cli("train", rated_audio["table"], "-o", path, *QUICK, "--overwrite")
        assert (result.exit_code, path.read_bytes()) == (2, before)


def test_a_file_that_appears_meanwhile_is_kept(cli, rated_audio, model, monkeypatch):
    fit = LinearPerceptualMetric.fit

    def fit_while_another_writes(self, X, y, groups=None):
        model.write_text("another's")
        return fit(self, X, y, groups)

    monkeypatch.setattr(LinearPerceptualMetric, "fit", fit_while_another_writes)
    result = cli("train", rated_audio["table"], "-o", model, *QUICK)
    assert model.read_text() == "another's"
    assert "model-2.json" in result.stdout
    assert load_metric(model.with_name("model-2.json"))[-1].max_updates == 10


def test_bad_input_writes_nothing(cli, rated_audio, model, tmp_path):
    pairs, good = rated_audio["paths"], rated_audio["table"]
    (tmp_path / "text.wav").write_text("not audio")
    broken = [(pairs[0], 90), (pairs[4], 60), ((pairs[4][0], tmp_path / "text.wav"), 20)]
    for words, status, cause in [
        ((write_table(tmp_path / "a.csv", [(pairs[0], 90), (pairs[1], 20)]),), 2, "single clip"),
        ((write_table(tmp_path / "b.csv", [(pairs[0], 90), (pairs[4], 90)]),), 2, "constant"),
        ((write_table(tmp_path / "c.csv", broken),), 1, "text.wav"),
        ((tmp_path / "none.csv",), 2, "none.csv"),
        ((good, "-m", "bm-liner"), 2, "nor a metric: euclidean"),
        ((good, "-m", "bm"), 2, "does not apply"),
        ((good, "-j", 0), 2, "--jobs"),
        ((good, "-o", tmp_path / "no" / "model.json"), 2, "Cannot write"),
        ((good, "-o", tmp_path), 2, "folder"),
    ]:
        result = cli("train", "-o", model, *QUICK, *words)
        assert (result.exit_code, result.stdout) == (status, "")
        assert cause in result.stderr
        assert not model.exists()


def test_the_default_refits_the_shipped_metric(cli, rated_audio, model):
    result = cli("train", rated_audio["table"], "-o", model, "-j", 1)
    assert result.exit_code == 0
    data, loaded = load_ratings(rated_audio["table"]), load_metric(model)
    expected = load_metric().fit(data.pairs, data.target)
    assert_allclose(loaded.predict(data.pairs[:4]), expected.predict(data.pairs[:4]))
    assert ("not symmetric" in result.stdout) != loaded[-1].symmetric_
    assert ("swapping reference and test changes" in result.stderr) != loaded[-1].symmetric_
    assert "Fitting auditory-v3\n" in result.stderr

import base64
import json
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from distributed import LocalCluster

from skpercept.cli._commands.evaluate import command
from skpercept.evaluation import evaluate

pytestmark = pytest.mark.usefixtures("quick_bootstrap")


def rows_of(result):
    assert result.exit_code == 0, result.stderr
    return {row["metric"]: row for row in json.loads(result.stdout)["metrics"]}


def test_the_table_shows_the_figures_of_the_json(cli, rated):
    words = "evaluate", rated / "ratings.csv", "--refit", "--folds", 3, "--baseline", "bm"
    rows, text = rows_of(cli(*words, "--json")), cli(*words).stdout
    assert list(rows) == ["auditory", "euclidean", "bm", "auditory-refit"]
    for name, row in rows.items():
        line = next(line for line in text.splitlines() if line.startswith(f"{name} "))
        low, high = row["spearman_interval"]
        assert f"{row['spearman']:.3f} [{low:.2f}, {high:.2f}]" in line and row["basis"] in line
    gain = rows["euclidean"]["minus_baseline"]["pearson"]["value"]
    assert gain == pytest.approx(rows["euclidean"]["pearson"] - rows["bm"]["pearson"])
    assert "Each metric minus bm" in text and "Listener noise" in text
    before, after = rows["auditory"]["spearman"], rows["auditory-refit"]["spearman"]
    assert f"went from {before:.3f} to {after:.3f}" in text.splitlines()[0]
    first_words = [line.partition(" ")[0] for line in text.splitlines()[5:9]]
    assert first_words == ["auditory-refit", "auditory", "euclidean", "bm"]
    assert "The rows euclidean and bm are simple metrics" in text


def test_other_tools_are_not_described_as_our_simple_metrics():
    scores = {"euclidean": [1, 2, 3], "bm": [1, 3, 2]}
    assert "simple metrics" not in str(evaluate({"target": [1, 2, 3]}, metrics=[], scores=scores))


@pytest.mark.slow
def test_peers_reach_their_published_figures(shared):
    folder = shared / "rated" / "ward2018_vocals"
    with pytest.warns(UserWarning, match="'(peaq_odg|si_sdr)' correlates negatively"):
        results = evaluate(folder / "ratings.csv", metrics=[], scores=folder / "peers.csv").results
    found = {name: round(row.spearman.value, 2) for name, row in results.items()}
    published = {"zimtohrli": 0.42, "visqol_mos": 0.39, "visqol_nsim": 0.43, "peaq_odg": -0.42}
    assert found == published | {
        "estoi": 0.34,
        "mr_stft": 0.38,
        "pesq": 0.32,
        "si_sdr": -0.05,
        "two_f": 0.45,
    }


def test_options_reach_the_tables(cli, rated, with_columns, tmp_path):
    quality = [9 - 3 * (row % 3) - row / 20 for row in range(18)]
    table = with_columns({"score": quality, "pesq": quality, "id": range(18)})
    cli("batch", rated / "ratings.csv", "-m", "bm", "-j", 1, "-o", tmp_path / "batch.csv")
    words = "--scale", "0:10", "--column", "pesq", "--higher-is-better", "pesq", "--json"
    rows = rows_of(cli("evaluate", table, "-m", "bm", "--scores", tmp_path / "batch.csv", *words))
    assert list(rows) == ["bm", "pesq", "bm (batch.csv)"]
    assert rows["pesq"]["pearson"] == pytest.approx(1)
    assert rows["bm (batch.csv)"]["scores"] == pytest.approx(rows["bm"]["scores"], rel=1e-4)


@pytest.mark.slow
def test_ratings_are_shown_on_their_own_scale(cli, with_columns, tmp_path):
    mos = [round(4.87 - 1.5 * (row % 3) - row / 23, 2) for row in range(18)]
    table = with_columns({"score": mos, "score_sd": [0.5] * 18, "tool": range(18)})
    words = "evaluate", table, "-m", "euclidean", "--baseline", "tool"
    found = json.loads(cli(*words, "--json").stdout)
    row, line = found["metrics"][1], np.polyfit(range(18), mos, 1, full=True)
    rmse = (line[1][0] / 16) ** 0.5
    assert (found["scale"], found["ratings"]) == ({"worst": 1, "best": 5}, mos)
    assert (row["rmse_linear_on_scale"], row["rmse_linear"]) == pytest.approx((rmse, 25 * rmse))
    assert found["ceiling_rmse_on_scale"] == pytest.approx(0.25)
    text = cli(*words, "--report", tmp_path / "report.html", "--no-audio").stdout
    assert f" {rmse:#.3g} " in text and "from 1 (worst) to 5 (best)" in text
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(set(map(str, mos)) & set(page.texts)) >= 10
    assert not {"audio", "button", "script"} & {tag for tag, _ in page.tags}


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(cli, rated):
    words = "evaluate", rated / "ratings.csv", "-m", "bm", "--refit", "--folds", 2, "--json"
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=2, threads_per_worker=1, protocol="tcp", **options) as cluster:
        remote = rows_of(cli(*words, "--scheduler", cluster.scheduler_address))
        assert cluster.scheduler.n_tasks > 0
    assert remote == rows_of(cli(*words))


def test_exit_statuses(cli, rated, with_columns, tmp_path):
    ratings = rated / "ratings.csv"
    tests = [rated / f"c{row // 3}/{(40, 25, 11)[row % 3]}.wav" for row in range(18)]
    before = ratings.read_bytes()
    for words, status, message in [
        ((with_columns({"test": tests}), "-m", "bm"), 1, "11.wav"),
        ((tmp_path / "absent.csv",), 2, "absent.csv"),
        ((ratings, "--max-delay", -1), 2, "max_delay_s must be"),
        ((ratings, "-m", "bn"), 2, "neither a model file"),
        ((ratings, "--scores", tmp_path / "absent.csv"), 2, "absent.csv"),
        ((ratings, "--report", ratings), 2, "replace an input"),
        ((ratings, "--report", rated / "c0/ref.wav"), 2, "not an HTML page"),
        ((ratings, "--report", tmp_path / "absent/report.html"), 2, "there is no folder"),
    ]:
        result = cli("evaluate", *words)
        assert (result.exit_code, result.stdout) == (status, "") and message in result.stderr
    assert ratings.read_bytes() == before


def test_a_closed_pipe_does_not_cost_the_report(rated, tmp_path, monkeypatch):
    def closed(_):
        raise BrokenPipeError

    monkeypatch.setattr(sys.stdout, "write", closed)
    with pytest.raises(BrokenPipeError):
        command(rated / "ratings.csv", metrics=["euclidean"], report=tmp_path / "report.html")
    assert "Worst-predicted pairs" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_evaluating_loads_no_plotting_library():
    code = (
        "import sys, skpercept.evaluation, skpercept.geometry; print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_is_self_contained_and_keeps_text_as_text(cli, with_columns, tmp_path):
    name, conditions = '"><script>x</script>', ["<b>&amp;", r"_$\frac$", "低い\x01"]
    tool = ["", *(row % 3 + row / 50 for row in range(1, 18))]
    table = with_columns({name: tool, "condition": conditions * 6})
    result = cli("evaluate", table, "-m", "bm", "--report", tmp_path / "report.html")
    assert result.exit_code == 0 and "Glyph" not in result.stderr
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    tags = [tag for tag, _ in page.tags]
    assert not {"b", "link", "a"} & set(tags) and tags.count("script") == 1
    assert {name, *conditions} <= set(page.texts)
    assert page.texts.count("Worst-predicted pairs") == 2
    assert str(tmp_path.parent) not in "".join(page.texts)
    assert all(attributes.get("src", "data:").startswith("data:") for _, attributes in page.tags)
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 8
    drawings = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in sources]
    labels = {text for svg in drawings for text in ElementTree.fromstring(svg).itertext()}
    assert {name, *conditions[:2], "低い "} <= labels

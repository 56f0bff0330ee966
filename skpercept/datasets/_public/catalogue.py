"""The public tests: who made them, where their files are, and how their ratings are read.

To add a test, list its files in ``data/sources/NAME.csv``, write a reader for its published
ratings, and add it to ``TESTS``.
"""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path, PurePosixPath
from statistics import fmean, stdev
from typing import NamedTuple, TypeAlias


class Source(NamedTuple):
    """A published file of a test."""

    file: PurePosixPath  # Its place in the cache. Audio is at audio/CLIP/CONDITION.EXTENSION.
    repository: str
    commit: str
    path: PurePosixPath  # Its place in the repository.
    n_bytes: int
    sha256: str

    @property
    def clip(self) -> str:
        return self.file.parent.name

    @property
    def condition(self) -> str:
        return self.file.stem


# For an audio file, this returns each listener's score, or their mean if only that is published.
_ScoreLookup: TypeAlias = Callable[[Source], Sequence[float] | float]


class PublicTest(NamedTuple):
    """What a user is told before a download, and how to read the ratings after it."""

    subject: str
    credit: str
    licence: str
    # It gets a file that has passed its checksum, so it does not have to expect any other form.
    read_scores: Callable[[Path], _ScoreLookup]
    scale: tuple[int, int] = (0, 100)


def _read_csv(published: Path) -> list[dict[str, str]]:
    with published.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def _read_speech_codecs(published: Path) -> _ScoreLookup:
    scores = {row["file"]: json.loads(row["ratings"]) for row in _read_csv(published)}
    return lambda test: scores["/".join(test.path.parts[-2:])]


def _read_genspeech(published: Path) -> _ScoreLookup:
    means = {row["Test_Wave"]: row["Mushra_Scores"] for row in _read_csv(published)}
    return lambda test: float(means[str(test.path)])


def _read_voip(published: Path) -> _ScoreLookup:
    import openpyxl

    sheet = openpyxl.load_workbook(published, data_only=True)["Subjective Test Scores"]
    # The first column names the file, and the listeners' scores start in the fifth.
    scores = {row[0]: row[4:] for row in sheet.iter_rows(min_row=2, values_only=True)}
    return lambda test: scores[test.path.name]


def _read_ward2018_vocals(published: Path) -> _ScoreLookup:
    """Some pages were rated twice, so each listener's scores are averaged first."""
    scores: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in _read_csv(published):
        if row["experiment"] == "quality":
            scores[row["page"], row["sound"]][row["subject"]].append(float(row["rating"]))
    return lambda test: [fmean(each) for each in scores[test.clip, test.condition].values()]


def _read_opus_binaural(published: Path) -> _ScoreLookup:
    """Use only the listeners whose mean score for the hidden references is at least 90."""
    rows = [row for row in _read_csv(published) if row["flag"] == "Qual"]
    hidden = [row for row in rows if row["enc"] == "REF"]
    listeners = [
        column
        for column in rows[0]
        if column.startswith("dit") and fmean(float(row[column]) for row in hidden) >= 90
    ]
    scores = {(row["srcdir"], row["enc"]): [float(row[c]) for c in listeners] for row in rows}

    def lookup(test: Source) -> list[float]:
        # For example, our condition "HOA_512k" is published as "3OA512".
        order, rate = test.condition.removesuffix("k").split("_")
        return scores[test.clip, order.replace("HOA", "3OA") + rate]

    return lookup


TESTS = {
    "speech_codecs": PublicTest(
        "Neural speech codecs",
        "Stahl, Windtner and Sontacchi, IEEE Access 2024",
        "CC BY 4.0; speech from VCTK (CC BY 4.0) and TSP (BSD, (c) 2018 Peter Kabal)",
        _read_speech_codecs,
    ),
    "genspeech": PublicTest(
        "Speech codecs at low rates",
        "Jassim, Skoglund, Chinen and Hines, QoMEX 2020",
        "the repository is Apache 2.0",
        _read_genspeech,
    ),
    "voip": PublicTest(
        "Chopping, clipping, echo, noise and competing talkers",
        "Harte, Gillen and Hines, TCD-VoIP, QoMEX 2015",
        "none stated",
        _read_voip,
        scale=(1, 5),
    ),
    "ward2018_vocals": PublicTest(
        "Sound quality of separated vocals",
        "Ward, Wierstorf, Mason, Grais and Plumbley, ICASSP 2018",
        "none stated",
        _read_ward2018_vocals,
    ),
    "opus_binaural": PublicTest(
        "Ambisonics coded by Opus, on headphones",
        "Narbutt et al., Applied Sciences 2020",
        "Apache 2.0",
        _read_opus_binaural,
    ),
}


def list_sources(name: str) -> list[Source]:
    """Return a test's files. The first is the published ratings, and the others are audio."""
    if name not in TESTS:
        raise ValueError(f"There is no public test {name!r}; choose from {', '.join(TESTS)}")
    text = (files("skpercept") / "data" / "sources" / f"{name}.csv").read_text("utf-8")
    sources = []
    for row in csv.DictReader(text.splitlines()):
        path = PurePosixPath(row["path"])
        file = PurePosixPath(row["file"]).with_suffix(path.suffix)
        size = int(row["bytes"])
        sources.append(Source(file, row["repository"], row["commit"], path, size, row["sha256"]))
    return sources


def describe(name: str) -> str:
    """Return a test's subject, size, credit and licence, in three lines."""
    sources = list_sources(name)
    audio = sources[1:]
    test = TESTS[name]
    n_clips = len({source.clip for source in audio})
    return (
        f"{name}: {test.subject}; {len(audio) - n_clips} pairs of {n_clips} clips, "
        f"{sum(source.n_bytes for source in sources) / 1e6:.0f} MB\n"
        f"  Credit: {test.credit} (github.com/{audio[0].repository})\n"
        f"  Licence: {test.licence}"
    )


def ratings_table(name: str, published: Path, audio: Sequence[Source]) -> bytes:
    """Return a test's ratings as one of our CSV tables, given the path of the published ones."""
    lookup = TESTS[name].read_scores(published)
    references = {source.clip: source.file for source in audio if source.condition == "reference"}
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["reference", "test", "score", "group", "condition", "n_listeners", "score_sd"])
    for test in audio:
        if test.condition == "reference":
            continue
        scores = lookup(test)
        if isinstance(scores, Sequence):
            mean, n_listeners, sd = fmean(scores), str(len(scores)), f"{stdev(scores):.2f}"
        else:
            mean, n_listeners, sd = scores, "", ""
        pair = references[test.clip], test.file
        table.writerow([*pair, f"{mean:.3f}", test.clip, test.condition, n_listeners, sd])
    return text.getvalue().encode()

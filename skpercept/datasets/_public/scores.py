"""Each test's ratings, from the form that its authors published to a table of ours."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, stdev

from skpercept.datasets._public.catalogue import Source

# Gives a test file's score from each listener, or their mean where only that is published.
Lookup = Callable[[Source], Sequence[float] | float]


def ratings_table(name: str, published: Path, audio: Sequence[Source]) -> bytes:
    """The CSV of a test's pairs. ``published`` has passed its checksum, so its form is known."""
    lookup = _READERS[name](published)
    references = {source.clip: source.file for source in audio if source.condition == "reference"}
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["reference", "test", "score", "group", "condition", "n_listeners", "score_sd"])
    for test in audio:
        if test.condition == "reference":
            continue
        scores = lookup(test)
        if isinstance(scores, Sequence):
            mean, spread = fmean(scores), [len(scores), f"{stdev(scores):.2f}"]
        else:
            mean, spread = scores, ["", ""]
        pair = references[test.clip], test.file
        table.writerow([*pair, f"{mean:.3f}", test.clip, test.condition, *spread])
    return text.getvalue().encode()


def _rows(published: Path) -> list[dict[str, str]]:
    with published.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def _speech_codecs(published: Path) -> Lookup:
    scores = {row["file"]: json.loads(row["ratings"]) for row in _rows(published)}
    return lambda test: scores["/".join(test.path.parts[-2:])]


def _genspeech(published: Path) -> Lookup:
    means = {row["Test_Wave"]: row["Mushra_Scores"] for row in _rows(published)}
    return lambda test: float(means[str(test.path)])


def _voip(published: Path) -> Lookup:
    import openpyxl

    sheet = openpyxl.load_workbook(published, data_only=True)["Subjective Test Scores"]
    scores = {row[0]: row[4:] for row in sheet.iter_rows(min_row=2, values_only=True)}
    return lambda test: scores[test.path.name]


def _ward2018_vocals(published: Path) -> Lookup:
    """Some pages were rated twice, so each listener is averaged first."""
    scores: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in _rows(published):
        if row["experiment"] == "quality":
            scores[row["page"], row["sound"]][row["subject"]].append(float(row["rating"]))
    return lambda test: [fmean(each) for each in scores[test.clip, test.condition].values()]


def _opus_binaural(published: Path) -> Lookup:
    """Only listeners who gave the hidden references at least 90 on average count."""
    rows = [row for row in _rows(published) if row["flag"] == "Qual"]
    hidden = [row for row in rows if row["enc"] == "REF"]
    listeners = [
        column
        for column in rows[0]
        if column.startswith("dit") and fmean(float(row[column]) for row in hidden) >= 90
    ]
    scores = {(row["srcdir"], row["enc"]): [float(row[c]) for c in listeners] for row in rows}

    def lookup(test: Source) -> list[float]:
        order, rate = test.condition.removesuffix("k").split("_")  # HOA_512k is published as 3OA512
        return scores[test.clip, order.replace("HOA", "3OA") + rate]

    return lookup


_READERS = {
    "speech_codecs": _speech_codecs,
    "genspeech": _genspeech,
    "voip": _voip,
    "ward2018_vocals": _ward2018_vocals,
    "opus_binaural": _opus_binaural,
}

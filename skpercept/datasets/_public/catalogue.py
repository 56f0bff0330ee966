"""The tests on offer: whose they are, and where each of their files is published."""

import csv
from importlib.resources import files
from pathlib import PurePosixPath
from typing import NamedTuple


class PublicTest(NamedTuple):
    """What a user is told before a download."""

    subject: str
    credit: str
    licence: str
    scale: tuple[int, int] = (0, 100)


TESTS = {
    "speech_codecs": PublicTest(
        "Neural speech codecs",
        "Stahl, Windtner and Sontacchi, IEEE Access 2024",
        "CC BY 4.0; speech from VCTK (CC BY 4.0) and TSP (BSD, (c) 2018 Peter Kabal)",
    ),
    "genspeech": PublicTest(
        "Speech codecs at low rates",
        "Jassim, Skoglund, Chinen and Hines, QoMEX 2020",
        "the repository is Apache 2.0",
    ),
    "voip": PublicTest(
        "Chopping, clipping, echo, noise and competing talkers",
        "Harte, Gillen and Hines, TCD-VoIP, QoMEX 2015",
        "none stated",
        scale=(1, 5),
    ),
    "ward2018_vocals": PublicTest(
        "Sound quality of separated vocals",
        "Ward, Wierstorf, Mason, Grais and Plumbley, ICASSP 2018",
        "none stated",
    ),
    "opus_binaural": PublicTest(
        "Ambisonics coded by Opus, on headphones",
        "Narbutt et al., Applied Sciences 2020",
        "Apache 2.0",
    ),
}


class Source(NamedTuple):
    """A published file. Audio is kept as ``audio/CLIP/CONDITION``, beside the clip's reference."""

    file: PurePosixPath
    repository: str
    commit: str
    path: PurePosixPath
    n_bytes: int
    sha256: str

    @property
    def clip(self) -> str:
        return self.file.parent.name

    @property
    def condition(self) -> str:
        return self.file.stem


def list_sources(name: str) -> list[Source]:
    """A test's files: its ratings as published, then the audio."""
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
    """A test's subject, size, credit and licence, in a few lines."""
    _, *audio = sources = list_sources(name)
    test = TESTS[name]
    n_clips = len({source.clip for source in audio})
    return (
        f"{name}: {test.subject}; {len(audio) - n_clips} pairs of {n_clips} clips, "
        f"{sum(source.n_bytes for source in sources) / 1e6:.0f} MB\n"
        f"  Credit: {test.credit} (github.com/{audio[0].repository})\n"
        f"  Licence: {test.licence}"
    )

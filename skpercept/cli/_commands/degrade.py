"""``skpercept degrade``."""

from pathlib import Path
from typing import Annotated

import typer

from skpercept.cli._console import PAIR_FAILED, note, reporting
from skpercept.cli._options import Jobs


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--bitrates takes numbers, such as 64,32,16; got {text!r}.") from None


def command(
    tracks: Annotated[list[Path], typer.Argument(help="Folders of music, or audio files.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="For pairs.csv and the clips.")
    ],
    codec: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="layer1 (the paper's bitrates), mp1 (the standard's), mp3, aac or opus.",
        ),
    ] = "layer1",
    bitrates: Annotated[
        str, typer.Option(metavar="KBPS,...", help="The rungs, in order.")
    ] = "40,32,24,16",
    no_hidden_reference: Annotated[
        bool, typer.Option("--no-hidden-reference", help="Do not pair a reference with itself.")
    ] = False,
    duration: Annotated[float, typer.Option(metavar="S", help="A clip's length.")] = 1.5,
    interval: Annotated[float, typer.Option(metavar="S", help="Time between candidates.")] = 10.0,
    clips_per_track: Annotated[int, typer.Option(metavar="N", help="Candidates to keep.")] = 3,
    sample_rate: Annotated[int, typer.Option(metavar="HZ", help="The clips' rate.")] = 44100,
    mono: Annotated[bool, typer.Option("--mono/--stereo", help="The clips' channels.")] = True,
    rms: Annotated[float, typer.Option(metavar="DB", help="The clips' level.")] = -23.0,
    silence: Annotated[float, typer.Option(metavar="DB", help="Skip what is quieter.")] = -60.0,
    fade: Annotated[float, typer.Option(metavar="MS", help="The fade at each end.")] = 5.0,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the ladder that is in DIR.")
    ] = False,
    jobs: Jobs = 1,
) -> None:
    """Cut clips from music and code each at falling bitrates, ready for a listening test."""
    from rich.console import Console
    from rich.progress import Progress

    from skpercept.experiment import degrade

    console = Console(stderr=True, soft_wrap=True)
    bar = Progress(console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("Tracks", total=None)
    with reporting(), bar:
        ladder = degrade(
            tracks,
            output,
            codec=codec,
            bitrates_kbps=_numbers(bitrates),
            hidden_reference=not no_hidden_reference,
            duration_s=duration,
            interval_s=interval,
            clips_per_track=clips_per_track,
            sample_rate=sample_rate,
            mono=mono,
            rms_db=rms,
            silence_db=silence,
            fade_ms=fade,
            overwrite=overwrite,
            n_jobs=jobs,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    note(
        f"Clips: {ladder.n_clips}. Pairs: {ladder.n_pairs}. Tracks skipped: {len(ladder.skipped)}."
    )
    print(ladder.table)
    if ladder.skipped:
        raise typer.Exit(PAIR_FAILED)

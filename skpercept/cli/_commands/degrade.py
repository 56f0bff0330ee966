"""``skpercept degrade``."""

from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import progress_meter
from skpercept.cli._console import PAIR_FAILED, note, reporting
from skpercept.cli._options import Jobs


def _parse_bitrates(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--bitrates takes numbers, such as 64,32,16; got {text!r}.") from None


def command(
    tracks: Annotated[list[Path], typer.Argument(help="Folders of music, or audio files.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for pairs.csv and the clips."
        ),
    ],
    codec: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="layer1, mp1, mp3, aac or opus. The first two are both MPEG-1 Layer I. mp1 has "
            "the standard bitrates. The bitrate of layer1 does not count headers and allocation "
            "tables, so it can be as low as 4 kbps.",
        ),
    ] = "layer1",
    bitrates: Annotated[
        str, typer.Option(metavar="KBPS,...", help="The bitrates at which each clip is coded.")
    ] = "40,32,24,16",
    no_hidden_reference: Annotated[
        bool,
        typer.Option(
            "--no-hidden-reference",
            help="Leave out the pairs of each reference with itself, which check a listener's "
            "attention.",
        ),
    ] = False,
    duration: Annotated[
        float, typer.Option(metavar="S", help="The length of each clip, in seconds.")
    ] = 1.5,
    interval: Annotated[
        float,
        typer.Option(metavar="S", help="Cut at most one clip from each S seconds of a track."),
    ] = 10.0,
    clips_per_track: Annotated[
        int, typer.Option(metavar="N", help="The number of clips to cut from each track.")
    ] = 3,
    sample_rate: Annotated[
        int, typer.Option(metavar="HZ", help="The sample rate of the clips.")
    ] = 44100,
    mono: Annotated[
        bool, typer.Option("--mono/--stereo", help="Make mono or stereo clips.")
    ] = True,
    rms: Annotated[
        float, typer.Option(metavar="DB", help="The RMS level of the clips, in dBFS.")
    ] = -23.0,
    silence: Annotated[
        float, typer.Option(metavar="DB", help="Passages below this level in dBFS are silence.")
    ] = -60.0,
    fade: Annotated[
        float, typer.Option(metavar="MS", help="The length of the fade at each end of a clip.")
    ] = 5.0,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the clips and tables of an earlier run.")
    ] = False,
    jobs: Jobs = 1,
) -> None:
    """Cut clips from music and code each at several bitrates, for a listening test."""
    from skpercept.experiment import degrade

    with reporting(), progress_meter("Coding tracks") as meter:
        ladder = degrade(
            tracks,
            output,
            codec=codec,
            bitrates_kbps=_parse_bitrates(bitrates),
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
            progress=meter.update,
        )
    note(
        f"Clips: {ladder.n_clips}. Pairs: {ladder.n_pairs}. Tracks skipped: {len(ladder.skipped)}."
    )
    print(ladder.table)
    if ladder.skipped:
        raise typer.Exit(PAIR_FAILED)

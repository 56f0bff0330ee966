"""``score_batch``, and the ``Batch`` that it shares with ``rank`` and the command line."""

import os
import warnings
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

from skpercept._scoring import MetricLike, check_flag
from skpercept._utils import Message, check_output_path, printable, progress_meter
from skpercept.audio import parse_raw
from skpercept.batch._findings import FindingsByKind
from skpercept.batch._pairs import FilePair, PairSource, list_pairs
from skpercept.batch._parallel import score_pair, score_pairs
from skpercept.batch._results import BatchRow, ResultsFile, ResultsWriter, recorded_metric
from skpercept.batch._resuming import Resumption
from skpercept.batch._sources import (
    LAYOUT_EXAMPLES,
    SwapCheck,
    into_mixtures,
    is_separator_input,
    missing_partners,
    without_separator_inputs,
)
from skpercept.comparison import PairResult, Scorer, make_scorer, shipped_metric_of
from skpercept.datasets import SystemPair, has_audio_suffix
from skpercept.exceptions import warn

_OTHER_FORMAT_SUFFIXES = (".xlsx", ".xls", ".json", ".tsv", ".html")
# The options that change scores, each with the values that an earlier run is likely to have had.
_USUAL_OPTION_VALUES: dict[str, tuple[bool | str | None, ...]] = {
    "align": (True, False),
    "match_level": (True, False),
    "max_delay_s": (None,),
    "follow_drift": (True, False),
    "channel": (None,),
    "sources": (None, *LAYOUT_EXAMPLES),
    "any_order": (False, True),
}


def score_batch(
    pairs: PairSource,
    test_dir: str | os.PathLike[str] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    follow_drift: bool = True,
    channel: int | None = None,
    n_jobs: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    encoding: str | None = None,
    progress: bool = False,
    raw: str | None = None,
    allow_truncated: bool = False,
    pair_by: str | None = None,
    sources: str | None = None,
    any_order: bool = False,
) -> list[BatchRow]:
    """Score many pairs of files.

    A pair that cannot be scored gets a row with its error, and the other pairs are still scored.
    At the end, there is one ``AudioWarning`` for each kind of finding.

    Parameters
    ----------
    pairs : path, or a sequence or DataFrame of (reference, test) paths
        A table of pairs, or the pairs themselves. With ``test_dir``, the folder of references.
    test_dir : path, default=None
        The folder of tests. A test goes with the reference that has the same path inside its
        folder, apart from the extension, or apart from one prefix or suffix that all tests share.
        In place of the two folders, two Kaldi ``wav.scp`` files are paired by their ids.
    output : path, default=None
        A CSV file, to which each row is written as soon as it is ready.
    metric : name, model file or fitted Pipeline, default="auditory"
        The metric, as in ``distance``.
    align : bool, default=True
        Remove the test's delay.
    match_level : bool, default=True
        Remove a difference in level.
    max_delay_s : float, default=None
        The longest delay to look for, as in ``distance``.
    follow_drift : bool, default=True
        Also follow a delay that changes. False allows one fixed delay and no more.
    channel : int, default=None
        Score against only this channel of each reference. The first is 1.
    n_jobs : int, default=None
        The number of parallel jobs, or -1 for one on each core. ``None`` means 1, unless
        ``joblib.parallel_config`` sets another number. Any joblib backend can be used.
    resume : bool, default=False
        Continue ``output`` if it exists. A saved pair is scored again if one of its files has
        changed. Pairs may have been added anywhere, but none may have been removed.
    overwrite : bool, default=False
        Replace ``output`` if it exists. Without this or ``resume``, an existing file is an error.
    encoding : str, default=None
        The text encoding of the table. ``None`` detects it.
    progress : bool, default=False
        Show progress on standard error.
    raw : str, default=None
        How to read files that have no header, as in ``skpercept.audio.AudioFile``.
    allow_truncated : bool, default=False
        Score the part that exists of a file that is cut off.
    pair_by : str, default=None
        A regular expression. The files of the folders are paired by the text that it captures.
    sources : {"folder", "file"}, default=None
        Score the sources of each mixture together, under one gain. This says which part of a path
        names the source: "folder" for ``s1/mixture.wav``, and "file" for ``song/vocals.wav``.
    any_order : bool, default=False
        With ``sources``, assign each mixture's tests to its references as ``match_sources`` does.

    Returns
    -------
    list of BatchRow
        One row for each pair, in the order of the input. This includes the rows that were resumed.
        With ``sources``, the rows of a mixture are put together.

    Examples
    --------
    >>> import numpy as np, pathlib, soundfile, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tone = pathlib.Path(folder, "tone.wav")
    ...     soundfile.write(tone, np.sin(np.arange(8000) / 5) / 2, 16000)
    ...     rows = score_batch([(tone, tone), (tone, "missing.wav")], metric="bm")
    >>> [(row.distance, row.error is None) for row in rows]
    [(0.0, True), (None, False)]
    """
    batch = Batch(
        output=output,
        metric=metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        follow_drift=follow_drift,
        channel=channel,
        n_jobs=n_jobs,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
        raw=raw,
        allow_truncated=allow_truncated,
        sources=sources,
        any_order=any_order,
    )
    batch.check(pairs, test_dir)
    listed = batch.list_pairs(pairs, test_dir, encoding=encoding, pair_by=pair_by)
    with closing(batch.results(listed)) as results:
        return [BatchRow.from_result(result) for result in results]


@dataclass(kw_only=True)
class Batch:
    """Runs a batch, and yields its results one at a time so that they need not fit in memory.

    The attributes are the parameters of ``score_batch``, and one more: ``text_of`` turns the
    ``Message`` of a pair's error into the text that is saved. The command line uses it to leave
    out advice about options that the running command does not have. After the run, ``notes`` holds
    the warnings that are about the batch as a whole, and not about a kind of finding, and
    ``lost_tests`` holds the tests whose resumed score was kept although a file is gone.
    """

    output: str | os.PathLike[str] | None
    metric: MetricLike
    align: bool
    match_level: bool
    max_delay_s: float | None
    n_jobs: int | None
    resume: bool
    overwrite: bool
    progress: bool
    follow_drift: bool = True
    channel: int | None = None
    raw: str | None = None
    allow_truncated: bool = False
    sources: str | None = None
    any_order: bool = False
    text_of: Callable[[str], str] = str
    notes: list[Message] = field(default_factory=list, init=False)
    lost_tests: list[str] = field(default_factory=list, init=False)

    def check(self, *inputs: object) -> None:
        """Refuse options that contradict each other, and an output that would replace an input."""
        if self.raw is not None:
            parse_raw(self.raw)
        check_flag("any_order", self.any_order)
        layouts = "'folder' for files such as s1/mixture.wav, or 'file' for song/vocals.wav"
        if self.sources not in (None, *LAYOUT_EXAMPLES):
            raise ValueError(
                f"--sources (sources=) must be {layouts}. It cannot be {self.sources!r}."
            )
        if self.any_order and self.sources is None:
            raise ValueError(f"--any-order (any_order=True) needs --sources (sources=): {layouts}.")
        if self.n_jobs == 0:
            raise ValueError("The number of jobs cannot be 0. Use -1 for all cores.")
        if self.resume and self.overwrite:
            raise ValueError("A results file can be resumed or overwritten, but not both.")
        if self.output is None:
            if self.resume:
                raise ValueError(
                    "There is no results file to resume. Name it with -o (output= in Python)."
                )
            return
        name = os.fspath(self.output).lower()
        if name.endswith(_OTHER_FORMAT_SUFFIXES) or has_audio_suffix(name):
            raise ValueError(
                f"The results are written as CSV, so {self.output} is a misleading name. Choose "
                "a name that ends in .csv."
            )
        # The metric may be a model file, which the output must not replace. If the output does not
        # exist, it can only share the name of a shipped metric, which is allowed.
        model_files = [self.metric] if os.path.exists(self.output) else []  # noqa: PTH110
        check_output_path(self.output, inputs=[*inputs, *model_files])

    @cached_property
    def scorer(self) -> Scorer:
        """The scorer. On resuming, "auditory" means the version that the file was begun with."""
        metric = self.metric
        if self.resume and self.output is not None:
            metric = self.metric_as_in(recorded_metric(Path(self.output)))
        return make_scorer(metric, **self._scoring_options())

    def metric_as_in(self, recorded_name: str | None) -> MetricLike:
        """Return this run's metric. "auditory" becomes the version that earlier results record."""
        if self.metric == "auditory" and recorded_name:
            earlier_metric = self.shipped_metric_behind(recorded_name)
            if earlier_metric and earlier_metric.startswith("auditory"):
                return earlier_metric
        return self.metric

    def _scoring_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _USUAL_OPTION_VALUES}

    def shipped_metric_behind(self, recorded_name: str) -> str | None:
        """Return the shipped metric that earlier results were scored with, if it was one.

        The name of a metric includes its options, so other likely options are tried too. A run
        with the wrong options is still refused later, but its error then shows the right metric,
        with the options as the only difference.
        """
        own = self._scoring_options()
        choices = [dict.fromkeys([own[name], *_USUAL_OPTION_VALUES[name]]) for name in own]
        for values in product(*choices):
            metric = shipped_metric_of(recorded_name, **dict(zip(own, values, strict=True)))
            if metric is not None:
                return metric
        return None

    def list_pairs(
        self,
        source: PairSource,
        test_dir: str | os.PathLike[str] | None,
        *,
        encoding: str | None,
        pair_by: str | None,
        on_unpaired: Callable[[SystemPair], None] | None = None,
    ) -> list[FilePair]:
        """List and prepare the pairs. A file with no partner goes to ``on_unpaired``, or warns."""
        list_given_pairs = partial(list_pairs, source, test_dir, encoding=encoding, pair_by=pair_by)
        layout = self.sources
        if layout is None:
            return self.prepare(list_given_pairs(on_unpaired=on_unpaired))
        unpaired: list[SystemPair] = []

        def collect(files: SystemPair) -> None:
            unpaired.append(files)
            # This cannot wait for the list, because listing raises an error if there is no test.
            if on_unpaired is not None and not is_separator_input(files, layout):
                on_unpaired(files)

        pairs = list_given_pairs(on_unpaired=collect)
        unpaired = without_separator_inputs(unpaired, layout)
        if on_unpaired is None:
            for files in unpaired:
                warnings.warn(printable(f"{files.error}, and was not scored"), stacklevel=2)
        return self.prepare(pairs, unpaired)

    def prepare(
        self, pairs: Sequence[FilePair], unpaired: Sequence[SystemPair] = ()
    ) -> list[FilePair]:
        """Return the pairs as ``results`` takes them: with how to read them, and in mixtures."""
        if self.raw is not None or self.allow_truncated:
            pairs = [p._replace(raw=self.raw, allow_truncated=self.allow_truncated) for p in pairs]
        # If no pair can be scored, their own errors say why. An error about the layout would not.
        if self.sources is None or all(pair.error for pair in pairs):
            return list(pairs)
        errors = missing_partners(unpaired, self.sources) if self.any_order else {}
        return into_mixtures(pairs, self.sources, errors)

    def results(
        self,
        pairs: Sequence[FilePair],
        *,
        stream: BinaryIO | None = None,
        required_columns: Collection[str] = (),
    ) -> Generator[PairResult, None, None]:
        """Yield each pair's result in order, and then warn about each kind of finding.

        The CSV goes to ``output`` or, if there is none, to ``stream``. A resumed score that has no
        value in one of ``required_columns`` is scored again.
        """
        findings, swaps = FindingsByKind(), SwapCheck(pairs, self.sources)
        with closing(self._saved_and_new_results(pairs, stream, required_columns)) as results:
            for pair, result in zip(pairs, results, strict=True):
                findings.add(result)
                if not self.any_order:
                    swaps.add(pair, result)
                yield result
        findings.warn()
        self.notes = swaps.notes(partial(score_pair, self.scorer))
        for note in self.notes:
            warn(note)

    def _saved_and_new_results(
        self, pairs: Sequence[FilePair], stream: BinaryIO | None, required_columns: Collection[str]
    ) -> Generator[PairResult, None, None]:
        scorer = self.scorer  # A bad metric is refused here, before any file is created.
        # Rows that appear on the terminal show the progress already.
        rows_are_shown = self.output is None and stream is not None and stream.isatty()
        with ExitStack() as stack:
            meter = stack.enter_context(
                progress_meter(
                    "Scoring pairs", len(pairs), shown=self.progress and not rows_are_shown
                )
            )
            writer = None if stream is None else ResultsWriter(stream)
            n_resumed = 0
            if self.output is not None:
                file = ResultsFile(Path(self.output), may_exist=self.resume or self.overwrite)
                writer = stack.enter_context(file)
                if self.resume:
                    resumption = Resumption(file, pairs, scorer, self._score, required_columns)
                    resumption.update_file(meter.advance)
                    self.lost_tests = resumption.lost_tests
                    for result in resumption.saved_results():
                        n_resumed += 1
                        yield result
            for result in stack.enter_context(closing(self._score(pairs[n_resumed:]))):
                if writer is not None:
                    writer.write(result)
                meter.advance()
                yield result

    def _score(self, pairs: Sequence[FilePair]) -> Generator[PairResult, None, None]:
        with closing(score_pairs(self.scorer, pairs, n_jobs=self.n_jobs)) as results:
            for result in results:
                if result.error is not None:
                    one_line = " ".join(self.text_of(result.error).splitlines())
                    result = replace(result, error=one_line)
                yield result

"""A batch from start to end."""

import os
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import BinaryIO

from skpercept._scoring import MetricLike
from skpercept._utils import message_of, printable, progress_meter
from skpercept.audio import parse_raw
from skpercept.batch._dispatch import score_pairs
from skpercept.batch._results import ResultsFile, RowWriter, saved_metric
from skpercept.batch._resuming import Resumption
from skpercept.batch._rows import BatchRow, Pair
from skpercept.comparison import Scorer, shipped_metric_of
from skpercept.datasets import has_audio_suffix, is_file


@dataclass(kw_only=True)
class Batch:
    """The options of `score_batch`, and a run that keeps no row."""

    output: str | os.PathLike[str] | None
    metric: MetricLike
    align: bool
    match_level: bool
    max_delay_s: float | None
    n_jobs: int | None
    resume: bool
    overwrite: bool
    progress: bool
    raw: str | None = None
    allow_truncated: bool = False
    text_of: Callable[[str], str] = str
    """Turns the ``Message`` of a pair's error into the text that its row keeps."""

    def check(self, *inputs: object) -> None:
        """Refuse options that do not go together, and an output that is one of the inputs."""
        if self.raw is not None:
            parse_raw(self.raw)
        if self.n_jobs == 0:
            raise ValueError("The number of jobs cannot be 0; -1 is all cores")
        if self.resume and self.overwrite:
            raise ValueError("A results file can be resumed or overwritten, not both")
        if (output := self.output) is None:
            if self.resume:
                raise ValueError("There is no results file to resume; name it with -o, or output=")
            return
        name = os.fspath(output).lower()
        if name.endswith((".xlsx", ".xls", ".json", ".tsv", ".html")) or has_audio_suffix(name):
            raise ValueError(
                f"The results are CSV, so {output} is a misleading name; end it in .csv"
            )
        for path in (*inputs, self.metric) if Path(output).exists() else ():
            if (
                isinstance(path, str | os.PathLike)
                and is_file(Path(path))
                and Path(output).samefile(path)
            ):
                raise ValueError(f"{output} is an input of this batch; write the results elsewhere")

    @cached_property
    def scorer(self) -> Scorer:
        """For a resumed batch, "auditory" keeps the meaning that it had when the batch began."""
        metric = self.metric
        if self.resume and self.output is not None and metric == "auditory":
            saved = self.shipped_metric_behind(saved_metric(Path(self.output)))
            metric = saved if saved and saved.startswith("auditory") else metric
        return Scorer(
            metric, align=self.align, match_level=self.match_level, max_delay_s=self.max_delay_s
        )

    def shipped_metric_behind(self, recorded_name: str) -> str | None:
        """Return the shipped metric that earlier results were scored with, if it was one.

        Other options than this run's are tried too. The run is then refused with a message that
        shows the options as the only difference.
        """
        choices = product((True, False), (True, False), (self.max_delay_s, None))
        for align, match_level, max_delay_s in choices:
            if metric := shipped_metric_of(
                recorded_name, align=align, match_level=match_level, max_delay_s=max_delay_s
            ):
                return metric
        return None

    def rows(
        self,
        pairs: Sequence[Pair],
        *,
        stream: BinaryIO | None = None,
        needs_every_column: bool = False,
    ) -> Generator[BatchRow, None, None]:
        """Each pair's row, in order. With no ``output``, ``stream`` gets the CSV.

        With ``needs_every_column``, saved rows that have no level or alignment are scored again.
        """
        if self.raw is not None or self.allow_truncated:
            pairs = [p._replace(raw=self.raw, allow_truncated=self.allow_truncated) for p in pairs]
        output = self.output
        # Rows that appear on the terminal show the progress themselves.
        shown = self.progress and not (output is None and stream is not None and stream.isatty())
        with ExitStack() as stack:
            advance = stack.enter_context(
                progress_meter("Scoring pairs", len(pairs), shown=shown)
            ).advance
            writer, n_saved = None if stream is None else RowWriter(stream), 0
            if output is not None:
                results = ResultsFile(Path(output), resume=self.resume, overwrite=self.overwrite)
                writer = stack.enter_context(results)
                if self.resume:
                    resumption = Resumption(
                        results, pairs, self.scorer, self._score, needs_every_column
                    )
                    for row in resumption.rows(advance):
                        n_saved += 1
                        yield row
                    results.drop_the_rest()
            for row in stack.enter_context(closing(self._score(pairs[n_saved:], writer))):
                advance()
                yield row

    def _score(
        self, pairs: Sequence[Pair], writer: RowWriter | None = None
    ) -> Generator[BatchRow, None, None]:
        with closing(score_pairs(self.scorer, pairs, n_jobs=self.n_jobs)) as outcomes:
            for row, caught in outcomes:
                if row.error is not None:
                    row = row._replace(error=" ".join(self.text_of(row.error).splitlines()))
                if writer is not None:
                    writer.write(row)
                for category, text in caught:
                    message = message_of(text).prefixed(
                        printable(f"{row.test} against {row.reference}")
                    )
                    # With no registry, Python does not remember every message that it has shown.
                    warnings.warn_explicit(message, category, __file__, 0, module=__name__)
                yield row

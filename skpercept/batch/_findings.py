"""Summing up what a batch has to warn about, so that it gives one warning for each kind."""

from skpercept._utils import Message, first_few, message_of, printable
from skpercept.comparison import UNKNOWN_KIND, PairResult, scale_end
from skpercept.exceptions import warn


class FindingsByKind:
    """Collects the tests that have each kind of finding, and one message as an example."""

    def __init__(self) -> None:
        self._tests: dict[str, list[str]] = {}
        self._examples: dict[str, Message] = {}

    def add(self, result: PairResult) -> None:
        """Count the findings of one result."""
        for kind in result.finding_kinds:
            self._tests.setdefault(kind, []).append(result.test)
        for kind, text in result.findings:
            message, example = message_of(text), self._examples.get(kind)
            # A resumed row has no messages. Of the others, one that gives advice is preferred.
            if text and (example is None or (message.advice and not example.advice)):
                self._examples[kind] = message.prefixed(f"{result.test} against {result.reference}")

    def warn(self) -> None:
        """Give an ``AudioWarning`` for each kind."""
        for kind, tests in self._tests.items():
            pairs_have = "1 pair has" if len(tests) == 1 else f"{len(tests)} pairs have"
            statement = f"{pairs_have} the finding '{kind}': {first_few(tests)}."
            example = self._examples.get(kind)
            if kind == UNKNOWN_KIND:
                statement += " An earlier release scored these, and did not save their findings."
            elif example is None:
                statement += " To see the details, run `skpercept compare` on one of them."
            elif len(tests) == 1:
                statement = example.statement
            else:
                statement += f" For example, {example.statement}"
            warn(Message(printable(statement), example.advice if example else None, kind))


class ScaleEnds:
    """Collects the tests whose predicted rating is at an end of a refit's ``rating_scale``."""

    def __init__(self, rating_scale: tuple[float, float] | None) -> None:
        self._scale = rating_scale
        self._tests: dict[str, list[str]] = {}

    def add(self, result: PairResult) -> None:
        """Check the rating of one result."""
        if end := scale_end(result.rating, self._scale):
            self._tests.setdefault(end, []).append(result.test)

    def notes(self) -> list[str]:
        """Return a note for each end that was reached."""
        return [
            f"The predicted rating is at the {end} end of the scale for {len(tests)} of the pairs: "
            f"{first_few(tests)}. It cannot go further, so compare the distances."
            for end, tests in self._tests.items()
        ]

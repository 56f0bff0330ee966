"""The one record of a pair's result, and the named tuples through which users see it.

To add a column to the results:

1. Add a field to ``PairResult``, after the last column and before ``causes``. Its type is
   ``float | None`` or ``str | None``, and its default is None. Fill it in ``Scorer._result``.
   Results files then write it and read it back, and ``BatchRow`` has it as an attribute. Rows from
   earlier releases get None.
2. Add it to ``Score`` and ``Comparison`` under the same name. ``compare --json`` has a key for
   each column, but takes the value from the ``Comparison``.
3. Describe it in ``BatchRow`` and in docs/batch.md.
4. The results file now has a new version. Add a fixture to tests/batch/test_results.py, and raise
   the number in docs/architecture.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self


class Finding(NamedTuple):
    """A warning about a pair.

    It reports something that the distance leaves out, a fault that was scored, such as a missing
    end, or a reason not to trust the distance.

    Attributes
    ----------
    kind : str
        A fixed name, such as "extra-sound", "missing-sound", "timing", "channels", "unaligned" or
        "silent-reference".
    message : str
        What was found, in words. The warning about it has the same text.
    """

    kind: str
    message: str


@dataclass(frozen=True, kw_only=True)
class PairResult:
    """All that is known about one pair. The columns of a results file come first, in order."""

    reference: str = ""
    test: str = ""
    metric: str
    distance: float | None = None
    similarity: float | None = None
    delay_ms: float | None = None
    error: str | None = None
    level_db: float | None = None
    rating: float | None = None
    fingerprint: str | None = None
    alignment: str | None = None
    cause: str | None = None
    """The cause with the largest share of the distance."""
    findings: tuple[Finding, ...] = ()
    """A results file holds only their kinds, so the messages of a resumed row are empty."""
    mixture: str | None = None
    reference_source: str | None = None
    test_source: str | None = None
    """The source that the test's path names. With any order, it may not be the reference's."""
    causes: Mapping[str, float] | None = None
    """Each cause's share of the distance. This is not a column."""

    @property
    def finding_kinds(self) -> tuple[str, ...]:
        """The kinds of the findings, each once, in alphabetical order."""
        return tuple(sorted({finding.kind for finding in self.findings}))


COLUMNS = tuple(field.name for field in fields(PairResult) if field.name != "causes")
# Only a batch with sources fills these columns.
MIXTURE_COLUMNS = ("mixture", "reference_source", "test_source")

# The only kind of finding of a row that was saved before findings were. It is a kind, and not an
# empty value, so that no program takes the row for one that has no findings.
UNKNOWN_KIND = "unknown"


class ResultView:
    """A base for a named tuple that shows a ``PairResult``, with further columns as attributes.

    Programs unpack these tuples, so a released tuple cannot grow. Newer columns are therefore
    attributes only, as in ``os.stat_result``. List this class before the tuple among the bases.
    """

    _attributes: ClassVar[tuple[str, ...]]
    """The columns that are attributes, but not items of the tuple."""

    def __init_subclass__(cls) -> None:
        # A tuple that was pickled before a column existed finds the column's value here.
        for name in cls._attributes:
            if name not in vars(cls):
                setattr(cls, name, getattr(PairResult, name))

    def __new__(cls, *items: Any, **named: Any) -> Self:
        attributes = {name: named.pop(name) for name in cls._attributes if name in named}
        view = super().__new__(cls, *items, **named)
        vars(view).update(attributes)
        return view

    @classmethod
    def from_result(cls, result: PairResult) -> Self:
        """Return the view of a result."""
        return cls(**{name: getattr(result, name) for name in cls._columns()})

    @classmethod
    def _columns(cls) -> tuple[str, ...]:
        return (*cls._fields, *cls._attributes)  # type: ignore[attr-defined]

    def to_dict(self) -> dict[str, Any]:
        """Return the items of the tuple and the further attributes, by name."""
        return {name: getattr(self, name) for name in self._columns()}

    def _replace(self, /, **changes: Any) -> Self:
        attributes = {name: changes.pop(name, getattr(self, name)) for name in self._attributes}
        return type(self)(*super()._replace(**changes), **attributes)  # type: ignore[misc]

    __replace__ = _replace

    def __repr__(self) -> str:
        columns = ", ".join(f"{name}={value!r}" for name, value in self.to_dict().items())
        return f"{type(self).__name__}({columns})"

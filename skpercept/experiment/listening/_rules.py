"""The rules of a listening test, which are stored in its database."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from skpercept._utils import Message

_MIN_COUNTS = {"ratings_per_pair": 1, "max_rounds": 1, "practice_rounds": 0, "break_every": 0}
_MAX_COUNT = 100_000
_FLAGS = ("every_pair", "hidden_references", "as_scored")
_NO_LIMIT = 2**31  # SQL's LIMIT needs an integer, so this stands for infinity.


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What is played, and to whom. ``ListeningTest`` describes each field.

    The default numbers of ratings and rounds follow Oh et al.
    """

    ratings_per_pair: int = 3
    max_rounds: int = 200
    practice_rounds: int = 3
    break_every: int = 40
    idle_minutes: float = 15.0
    every_pair: bool = False
    hidden_references: bool = False
    as_scored: bool = False

    def __post_init__(self) -> None:
        # Each value is also converted to a built-in type, since JSON cannot store NumPy's scalars.
        for name, minimum in _MIN_COUNTS.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or not minimum <= int(value) <= _MAX_COUNT:
                raise ValueError(
                    f"{name} must be a whole number from {minimum} to {_MAX_COUNT}, not {value!r}."
                )
            object.__setattr__(self, name, int(value))
        if not isinstance(self.idle_minutes, Real) or not float(self.idle_minutes) > 0:
            raise ValueError(f"idle_minutes must be above 0, not {self.idle_minutes!r}.")
        object.__setattr__(self, "idle_minutes", float(self.idle_minutes))
        for name in _FLAGS:
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))

    def with_changes(self, changes: Mapping[str, float | None]) -> "Rules":
        """Return a copy with these values. A value of None leaves its rule as it is."""
        given = {name: value for name, value in changes.items() if value is not None}
        rules = replace(self, **given)  # type: ignore[arg-type]  # __post_init__ checks the types.
        for name in ("ratings_per_pair", "max_rounds"):
            if rules.every_pair and name in given:
                statement = f"{name} does not apply while every listener rates every pair."
                advice = "Leave it out, or pass --no-every-pair (every_pair=False)."
                raise ValueError(Message(statement, {"--no-every-pair": advice}))
        return rules

    @property
    def rating_limit(self) -> int:
        """The number of ratings at which a pair is no longer assigned to listeners."""
        return _NO_LIMIT if self.every_pair else self.ratings_per_pair

    @property
    def round_limit(self) -> int:
        """The largest number of rounds for one listener, not counting practice."""
        return _NO_LIMIT if self.every_pair else self.max_rounds

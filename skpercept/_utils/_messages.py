"""Errors and warnings as data, so that no code has to recognise or edit their text."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Self


class Message(str):
    """The text of an error or a warning, together with the parts that it is made of.

    It is a ``str``, so ``raise ValueError(Message(...))`` and ``warnings.warn(Message(...))`` work
    as usual. ``message_of`` gets the parts back, also after a worker process has sent the error.

    Parameters
    ----------
    statement : str
        What happened, with any advice that holds for every caller.
    advice : mapping, default=None
        From a command-line option to a whole sentence that recommends it. A command leaves out
        the sentences about options that it does not have.
    kind : str, default=""
        A short, fixed name for this sort of message, for code that has to tell sorts apart.
    item : str, default=""
        The kind of item in a list that the message is about, such as "Pair" or "Clip".
    position : int, default=0
        The position of that item in its list.

    Examples
    --------
    >>> message = Message("It is late.", {"--no-align": "Try --no-align."}).about("Pair", 3)
    >>> print(message)
    Pair 3: It is late. Try --no-align.
    >>> print(message.for_command(["--json"]))
    Pair 3: It is late.
    """

    statement: str
    advice: dict[str, str]
    kind: str
    item: str
    position: int

    def __new__(
        cls,
        statement: str,
        advice: Mapping[str, str] | None = None,
        kind: str = "",
        item: str = "",
        position: int = 0,
    ) -> Self:
        sentences = " ".join([statement, *(advice or {}).values()])
        self = super().__new__(cls, f"{item} {position}: {sentences}" if item else sentences)
        self.statement, self.advice, self.kind = str(statement), dict(advice or {}), kind
        self.item, self.position = item, position
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return Message, (self.statement, self.advice, self.kind, self.item, self.position)

    def about(self, item: str, position: int) -> "Message":
        """Return the message for this item of a list, in place of any item that it named."""
        return Message(self.statement, self.advice, self.kind, item, position)

    def prefixed(self, subject: str) -> "Message":
        """Return the message with a subject, such as a file name, and a colon before it."""
        return Message(f"{subject}: {self.for_command(())}", self.advice, self.kind)

    def for_command(self, options: Collection[str]) -> str:
        """Return the text, with only the advice that a command with these options can follow."""
        advice = {option: text for option, text in self.advice.items() if option in options}
        return str(Message(self.statement, advice, self.kind, self.item, self.position))


def message_of(source: BaseException | str) -> Message:
    """Return the ``Message`` of an error or a warning. Plain text becomes one without advice."""
    content = source.args[0] if isinstance(source, BaseException) and source.args else source
    return content if isinstance(content, Message) else Message(str(source))


@contextmanager
def errors_about(item: str, position: int) -> Iterator[None]:
    """Make an error about the input say which item of a list it concerns, as in "Pair 3: ..."."""
    try:
        yield
    except (OSError, ValueError) as error:
        kind = type(error) if isinstance(error, OSError) else ValueError
        raise kind(message_of(error).about(item, position)) from error


@contextmanager
def explain_os_errors(failure: str, advice: Mapping[str, str] | None = None) -> Iterator[None]:
    """Raise an ``OSError`` again, with the same type, as "<failure>: <the system's reason>".

    ``failure`` says what could not be done, such as "Cannot write results.csv".
    """
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        statement = f"{failure}: {reason}." if advice else f"{failure}: {reason}"
        raise type(error)(Message(statement, advice)) from error

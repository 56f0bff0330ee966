"""What a results file's ``metric`` column says."""

import re

from skpercept._scoring import READY_NAMES

_OPTIONS = re.compile(r" \((?:no-|max-delay=)[^()]*\)\Z")


def shipped_name(recorded: str) -> str | None:
    """The shipped metric that a recorded name stands for, without its options.

    >>> shipped_name("auditory-v1 (no-align)"), shipped_name("auditory-v1 (refitted)")
    ('auditory-v1', None)
    """
    name = _OPTIONS.sub("", recorded)
    return name if name in READY_NAMES else None

"""What the package says: the log, warnings, and lists inside messages."""

import logging
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

log = logging.getLogger("fsplbm")


def warn(message: str) -> None:
    """Warn at the user's line, however deep inside the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("fsplbm.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def examples(values: Iterable[object], most: int = 8) -> str:
    """The first few values, quoted, for an error message."""
    quoted = [repr(str(value)) for value in values]
    return ", ".join(quoted[:most]) + (", …" if len(quoted) > most else "") or "none"

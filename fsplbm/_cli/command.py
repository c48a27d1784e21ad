"""Running the command, and how failures are reported."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Sequence

from .._messages import log
from .arguments import parser


class _Printer(logging.StreamHandler):  # type: ignore[type-arg]
    def handleError(self, record: logging.LogRecord) -> None:
        """A closed pipe, or a console that cannot show a name, is no reason for a traceback."""


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_intermixed_args(arguments)
    handler, level = _Printer(sys.stdout), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if options.quiet else logging.INFO)
    try:
        # Held back, so that a failure is the only line on standard error.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            from .steps import run

            run(options, lambda: _texts(caught))
    except KeyboardInterrupt:
        print("fsplbm: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"fsplbm: error: {_as_line(_explain(error), options)}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    for message in _texts(caught):
        print(f"fsplbm: warning: {_as_line(message, options)}", file=sys.stderr)
    return 0


def _texts(caught: list[warnings.WarningMessage]) -> list[str]:
    return list(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning))


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use larger bins, fewer sections or a larger machine."
    if isinstance(error, ValueError | TypeError | OSError) and str(error):
        return str(error)
    return (
        f"{type(error).__name__}: {error}. This was not foreseen: the same steps in Python show "
        "where it arose."
    )


def _as_line(message: object, options: argparse.Namespace) -> str:
    """On one line, and with the flags that stand for the arguments it names."""

    def flag(found: re.Match[str]) -> str:
        name, value = found[1], found[2]
        if (name, value) == ("mask_var", "None"):
            return "`--all-genes`"
        if (name, value) == ("redraw", "False"):
            return "`--keep-borders`"
        name = "covariate" if name == "covariates" else name
        if name not in vars(options):
            return found[0]
        return f"`--{name.replace('_', '-')}{'' if value is None else ' ' + value}`"

    return re.sub(r"`(\w+)(?:=([^`]+))?`", flag, " ".join(str(message).split()))

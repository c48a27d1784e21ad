"""An output folder, in which each file appears whole and none is left from an earlier result."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from .catalogue import TABLES

RESULT = "result.h5ad"
VIEWERS = "viewers"
ALWAYS = (
    RESULT,
    "domains.csv",
    *(f"{name}.csv" for name, table in TABLES.items() if table.applies is None),
    "tables.xlsx",
    "summary.png",
    "report.html",
)
SOMETIMES = tuple(f"{name}.csv" for name, table in TABLES.items() if table.applies)
# Lists the files of the last export, which alone may be removed.
_LEDGER = ".fsplbm-files.json"


def check_writable(folder: Path, n_bytes: int = 0) -> None:
    """Raise now what writing would raise later, and leave no trace."""
    viewers = folder / VIEWERS
    try:
        places = [viewers, *viewers.parents]
        if blocker := next((p for p in places if p.exists() and not p.is_dir()), None):
            raise ValueError(
                f"{blocker} is a file, where a folder is needed. Choose another folder."
            )
        for target in (folder / name for name in ALWAYS + SOMETIMES):
            if target.is_dir():
                raise ValueError(
                    f"{target} is a folder and cannot be replaced. Choose another folder."
                )
        missing = [place for place in places if not place.exists()]
        try:
            viewers.mkdir(parents=True, exist_ok=True)
            for place in (folder, viewers):
                with tempfile.TemporaryFile(dir=place, buffering=0) as trial:
                    trial.write(b"trial")
            free = shutil.disk_usage(folder).free
        finally:
            for place in missing:
                with suppress(OSError):
                    place.rmdir()
    except OSError as error:
        raise OSError(
            f"Nothing can be written to {folder} ({error.strerror}). Choose another folder."
        ) from error
    if free < n_bytes:
        raise OSError(
            f"The result needs at least {n_bytes / 1e6:,.0f} MB, and {folder} has "
            f"{free / 1e6:,.0f} MB free. Make room, or choose another folder."
        )


def earlier_files(folder: Path) -> set[str]:
    """What the next export replaces or removes, by name within the folder."""
    try:
        names = json.loads((folder / _LEDGER).read_text("utf-8"))
        own = {n for n in names if n in SOMETIMES or Path(n).parent == Path(VIEWERS)}
    except (OSError, ValueError, TypeError):
        own = set()
    return {*ALWAYS, *own}


def remove_earlier(folder: Path, coming: Iterable[str]) -> None:
    """Called once the new result is in place, which the earlier files would misdescribe."""
    for name in earlier_files(folder) - {RESULT}:
        with suppress(OSError):  # a file that is open elsewhere is reported when it is replaced
            (folder / name).unlink(missing_ok=True)
    (folder / _LEDGER).write_text(json.dumps(sorted(coming)), "utf-8")


def put(folder: Path, name: str, write: Callable[[Path], object]) -> None:
    """Write a file beside its place, and move it there when it is whole."""
    target = folder / name
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fsplbm-", dir=target.parent) as staging:
        write(Path(staging) / target.name)
        (Path(staging) / target.name).replace(target)

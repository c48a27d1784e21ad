"""A table of paths, with each section's condition and whatever else is known of it."""

from pathlib import Path

import pandas as pd

from ..._files import BadFileError
from ..._messages import examples, warn
from .. import _spreadsheet
from .._spreadsheet import plain
from . import foreign
from .gem import is_gem
from .names import unpacked_name
from .platforms import counts_name

_PATH_COLUMNS = ("path", "paths", "folder", "directory", "file", "filepath", "filename")
# With a decimal point or comma. 007 is a name, and 1,234 could be either.
_NUMBER = r"[+-]?(0|[1-9][0-9]{0,14})(\.[0-9]+|,[0-9]{1,2}|,[0-9]{4,})?([eE][+-][0-9]+)?"
_COLUMNS = {
    "section": "section",
    "sectionid": "section",
    "sample": "sample",
    "sampleid": "sample",
    "samplename": "sample",
    "condition": "condition",
    "conditions": "condition",
}


def is_sample_sheet(path: Path) -> bool:
    is_table = unpacked_name(path).lower().endswith(_spreadsheet.SUFFIXES) and path.is_file()
    return is_table and not (counts_name(path) or is_gem(path))


def read_sample_sheet(path: Path) -> tuple[list[Path], pd.DataFrame]:
    """The sections' paths, and the other columns."""
    expected = "a sample sheet, which needs a header with a `path` column"
    try:
        sheet = _spreadsheet.read_sheet(path, _PATH_COLUMNS, expected)
    except BadFileError as error:
        if expected not in str(error):
            raise
        raise ValueError(foreign.way_in([path]) or f"{error} {foreign.ANY_OTHER}") from None
    table = sheet.table.rename(columns=lambda name: _COLUMNS.get(plain(name), name))
    if table.empty:
        raise ValueError(f"{path} lists no sections. Add a row for each.")
    if (alike := table.columns.map(lambda name: plain(name) or name).duplicated()).any():
        twice = table.columns[alike][0]
        raise ValueError(f"{path} has two columns for the {twice}. Remove or rename one.")
    for name in table.columns.intersection([sheet.key, *_COLUMNS.values()]):
        if (empty := table[name] == "").any():
            raise ValueError(f"Line {empty.idxmax()} of {path} has no {name}. Fill it in.")
    for name in table.columns.intersection(["sample", "condition"]):
        values = table[name].drop_duplicates()
        alike = values[
            values.str.casefold().str.replace(r"\s|\.$", "", regex=True).duplicated(keep=False)
        ]
        if len(alike):
            raise ValueError(
                f"{path} has the {name}s {examples(alike)}, which differ only in case, spaces or "
                "a full stop. Spell them alike, or name them further apart."
            )
    if "section" in table and (again := table["section"].duplicated()).any():
        raise ValueError(
            f"Line {again.idxmax()} of {path} repeats the section "
            f"{table['section'][again].iloc[0]!r}. Give each row its own; sections of one animal "
            "or patient share a `sample`."
        )
    paths = [_locate(path, line, cell) for line, cell in table.pop(sheet.key).items()]
    for name in table.columns.difference(list(_COLUMNS.values())):
        table[name] = _numbers_if_all(table[name], path)
    return paths, table.reset_index(drop=True)


def _locate(sheet: Path, line: int, cell: str) -> Path:
    # Windows' "Copy as path" adds quotation marks, and its sheets travel to other systems.
    for spelling in (cell, cell.strip("\"'").replace("\\", "/")):
        if (path := sheet.parent / Path(spelling).expanduser()).exists():
            return path
    raise FileNotFoundError(
        f"Line {line} of {sheet} names {cell}, which does not exist. A relative path starts from "
        "the sheet's folder."
    )


def _numbers_if_all(cells: pd.Series, path: Path) -> pd.Series:
    missing = cells.str.casefold().isin(["", "na", "n/a", "#n/a", "nan"])
    is_number = cells.str.fullmatch(_NUMBER)
    if is_number.any() and (is_number | missing).all():
        return pd.to_numeric(cells.str.replace(",", ".").where(is_number))
    if is_number.sum() > len(cells) / 2:
        line = (~is_number & ~missing).idxmax()
        warn(
            f"The column {cells.name!r} of {path} was read as names, not numbers, because line "
            f"{line} has {cells[line]!r}. Correct that, if the column is to be a numeric covariate."
        )
    return cells.where(cells != "")

"""Tables as people and spreadsheets save them. Every cell is read as text."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .._files import BadFileError, naming, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
FORMULA_START = r"[=+\-@\t\r]"
# What pandas, R, readr and people call a column of row names.
UNNAMED = re.compile(r"(|Unnamed: ?\d+(\.\d+)?|X(\.\d+)?|V1|\.\.\.1|Column1|#|[Ii]ndex|[Rr]ows?)")
_MOST_TITLE_LINES = 50
BLANKS = " \t\r\n\u00a0\u200b\ufeff"
DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Sheet:
    table: pd.DataFrame  # indexed by line number; an empty cell is ""
    key: str  # the column by which the header was known
    title: list[str]  # the lines above the header


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def first_lines(text: str) -> list[str]:
    return text[:1_000_000].split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be one
        return []
    return [cell.strip(BLANKS) for cell in cells]


def find_header(
    lines: list[str], is_header: Callable[[list[str]], bool], delimiters: str = DELIMITERS
) -> tuple[int, str, list[str]] | None:
    """The number, delimiter and names of the fullest such line: a title may pass the test too."""
    splits = (
        (number, delimiter, split_line(line, delimiter))
        for number, line in enumerate(lines)
        for delimiter in delimiters
    )
    ranked = sorted(splits, key=lambda split: -sum(map(bool, split[2])))
    return next((split for split in ranked if is_header(split[2])), None)


def read_sheet(path: Path, keys: Collection[str], expected: str) -> Sheet:
    """The table whose header has one of the `plain` names in `keys`."""
    text = read_text(path)
    lines = first_lines(text)
    header = find_header(lines, lambda names: not set(keys).isdisjoint(map(plain, names)))
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        raise BadFileError(
            f"{path} could not be read as {expected}. It starts with {first[:60]!r}."
        )
    number, delimiter, names = header
    table = _body(path, text, number + 1, delimiter, names)
    key = next(name for wanted in keys for name in table.columns if plain(name) == wanted)
    return Sheet(table, key, lines[:number])


def check_ids(ids: pd.Index, others: pd.Index, path: Path) -> None:
    """A spreadsheet keeps 15 digits of MERSCOPE's long ids. `others` are those to be matched."""
    some = ids[:1000].astype(str)
    rounded = some.str.fullmatch(r"\d([.,]\d+)?[Ee]\+\d+")
    if not rounded.any() and len(some) > 1 and some.str.fullmatch(r"\d{15}0+").all():
        rounded = ~some.isin(others) | some.duplicated()
    if rounded.any():
        raise BadFileError(
            f"A spreadsheet has rounded the ids in {path}, as to {some[rounded][0]}. Use the "
            "original file, or import that column from it as text and save it again."
        )


def _body(path: Path, text: str, n_above: int, delimiter: str, names: list[str]) -> pd.DataFrame:
    named = [name for name in names if name]
    if len(set(named)) < len(named):
        raise ValueError(f"{path} has two columns of one name on line {n_above}. Rename one.")
    text = text.replace("\u00a0", " ")  # or two names that look alike would differ
    # A first row with room to spare sets the width, so that stray cells are seen.
    width = len(names) + 8
    body = delimiter * (width - 1) + "\n" + "".join(text.split("\n", n_above)[n_above:])
    with naming(path, "Check its quotation marks, and that each row has the header's columns."):
        table = pd.read_csv(
            io.StringIO(body),
            sep=delimiter,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    table.index += n_above
    filled = table.to_numpy() != ""
    table = table.loc[:, filled.any(axis=0) | (table.columns < len(names))]
    table = table.apply(lambda column: column.str.strip(BLANKS))
    stray = (table.iloc[:, len(names) :] != "").any(axis=1)
    if stray.any():
        raise ValueError(
            f"Line {stray.idxmax()} of {path} has more cells than the header. Put quotation marks "
            f"around a value that holds {delimiter!r}."
        )
    table = table.iloc[:, : len(names)].set_axis(names, axis=1).drop(columns="", errors="ignore")
    is_header = (table == table.columns.to_numpy()).all(axis=1)  # from files pasted together
    return table[(table != "").any(axis=1) & ~is_header]

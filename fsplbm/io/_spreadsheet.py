"""Tables as people and spreadsheets save them. Every cell is read as text."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .._messages import warn
from ._files import naming, opened

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
FORMULA_START = r"[=+\-@\t\r]"
_MOST_TITLE_LINES = 50
_BLANKS = " \t\r\n\u00a0\u200b\ufeff"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Sheet:
    table: pd.DataFrame  # indexed by line number; an empty cell is ""
    key: str  # the column by which the header was known
    title: list[str]  # the lines above the header


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def read_text(path: Path) -> str:
    with naming(path), opened(path) as file:
        data = file.read()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise ValueError(f"{path} is not a text file. Save it as CSV UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        number = len(data[: error.start + 1].splitlines())
        warn(
            f"{path} is not UTF-8 and was read as Western European text, so that line {number} is "
            f"{text.splitlines()[number - 1][:80]!r}. If that is wrong, save it as CSV UTF-8."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def read_sheet(path: Path, keys: Collection[str], expected: str) -> Sheet:
    """The table whose header has one of the `plain` names in `keys`."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise ValueError(f"{path} is in a format that is not read. Save it as xlsx or CSV.")
    if path.suffix.lower() == ".xlsx":
        with naming(path):
            cells = pd.read_excel(path, header=None, dtype=str, na_filter=False)
        text = cells.to_csv(header=False, index=False, lineterminator="\n")
    else:
        text = read_text(path)
    lines = text[:1_000_000].split("\n")[:_MOST_TITLE_LINES]
    # The fullest line that has a key is the header: a title may hold such a word too.
    headers = [
        (sum(map(bool, names)), -number, delimiter, names)
        for number, line in enumerate(lines)
        for delimiter in ",;\t|"
        if set(map(plain, names := _split(line, delimiter))) & set(keys)
    ]
    if not headers:
        first = next((line for line in lines if line.strip()), "")
        raise ValueError(f"{path} could not be read as {expected}. It starts with {first[:60]!r}.")
    _, before, delimiter, names = max(headers, key=lambda header: header[:2])
    table = _body(path, text, -before + 1, delimiter, names)
    key = next(name for wanted in keys for name in table.columns if plain(name) == wanted)
    return Sheet(table, key, lines[:-before])


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip(_BLANKS) for cell in cells]


def _body(path: Path, text: str, n_above: int, delimiter: str, names: list[str]) -> pd.DataFrame:
    named = [plain(name) or name for name in names if name]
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
    table = table.apply(lambda column: column.str.strip(_BLANKS))
    stray = (table.iloc[:, len(names) :] != "").any(axis=1)
    if stray.any():
        raise ValueError(
            f"Line {stray.idxmax()} of {path} has more cells than the header. Put quotation marks "
            f"around a value that holds {delimiter!r}."
        )
    table = table.iloc[:, : len(names)].set_axis(names, axis=1).drop(columns="", errors="ignore")
    is_header = (table == table.columns.to_numpy()).all(axis=1)  # from files pasted together
    return table[(table != "").any(axis=1) & ~is_header]

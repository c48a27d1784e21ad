"""Vendors' tables, also after a spreadsheet, R or pandas has saved them again."""

import io
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..._files import BadFileError, naming, text_blocks, text_start
from ..._messages import examples
from .._spreadsheet import BLANKS, DELIMITERS, UNNAMED, find_header, first_lines, plain, split_line

_NUMBER = re.compile(r"[+-]?[\d.,][\d.,\s'’]*([eE][+-]?\d+)?")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+"
_MISSING = ["", "NA", "NaN", "nan", "#N/A", "N/A", "n/a"]
_COMMENT = re.compile(rb"#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's error
_DECIMAL = re.compile(rb'(?<![^\s;|"])-?(?![1-9]\d{0,2}\.\d{3}\b)\d+\.\d+(?![^\s;|"])')
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    names: list[str]  # stripped; some may be empty or repeated
    title: list[str]  # the lines above the header
    header: str | None

    def find(self, *spellings: str) -> int | None:
        """A column's number. AtoMx has both `cell_ID` and `cell_id`, so case counts at first."""
        for form in (str, plain):
            names = [form(name) for name in self.names]
            for spelling in map(form, spellings):
                if spelling in names:
                    return names.index(spelling)
        return None

    def column(self, *spellings: str) -> int:
        if (number := self.find(*spellings)) is None:
            raise BadFileError(
                f"{self.path} has no column {spellings[0]!r}, only {examples(self.names, 12)}. "
                "Use the file with the columns that the instrument wrote."
            )
        return number

    def blocks(self, size: int, *, in_memory: bool = False) -> Iterator[bytes]:
        n_above = len(self.title) + (self.header is not None)
        for block in text_blocks(self.path, size, in_memory=in_memory):
            if n_above:
                *above, block = block.split(b"\n", n_above)
                n_above -= len(above)
            if block:
                yield block

    def chunks(self, size: int, text: Collection[int]) -> Iterator[pd.DataFrame]:
        line = self.first_line
        for block in self.blocks(size):
            yield self.parse(block, line, text)
            line += block.count(b"\n")

    @property
    def first_line(self) -> int:
        return len(self.title) + 1 + (self.header is not None)

    def may_group_by_points(self, block: bytes) -> bool:
        """Whether all points could separate thousands. Such columns are left to `numbers`."""
        return self.delimiter != "," and b"." in block and not _DECIMAL.search(block)

    def parse(self, block: bytes, first_line: int, text: Collection[int]) -> pd.DataFrame:
        """Rows by line number and columns by number, without empty rows or further headers."""
        width, separator = len(self.names), self.delimiter.encode()
        lines = block.split(b"\n")[:-1]
        header, blank = (self.header or "").encode(), separator + b' \t"'
        kept = [
            number
            for number, line in enumerate(lines)
            if line.lstrip(blank) and line != header and not _COMMENT.match(line)
        ]
        n_columns = max((lines[number].count(separator) + 1 for number in kept), default=0)
        # Numbers as the header, and enough of them for stray cells to be seen.
        rows = [separator.join(b"%d" % i for i in range(max(width, min(n_columns, 2 * width + 8))))]
        remedy = "Check its quotation marks and its delimiters."
        with naming(self.path, remedy), warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(b"\n".join(rows + [lines[number] for number in kept])),
                sep=self.delimiter,
                converters={str(number): lambda cell: cell.strip(BLANKS) for number in text},
                keep_default_na=False,
                na_values=_MISSING,
                decimal="~" if self.may_group_by_points(block) else ".",
                skipinitialspace=True,
                index_col=False,
                low_memory=False,
            )
        cells.columns = pd.RangeIndex(cells.shape[1])
        cells.index = first_line + np.array(kept[: len(cells)], int)
        if (stray := cells.iloc[:, width:].notna().any(axis=1)).any():
            raise BadFileError(
                f"Line {stray.idxmax()} of {self.path} has more cells than the header. Remove "
                f"them, or put quotation marks around a value that holds {self.delimiter!r}."
            )
        return cells.iloc[:, :width]

    def numbers(self, cells: pd.Series) -> pd.Series:
        """A column as numbers, with a decimal point or comma and any thousands separators."""
        if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells):
            return cells.where(np.isfinite(cells))
        text = cells.dropna().astype(str).str.replace(r"[\s'’\u200b]", "", regex=True)
        text = text[~text.isin(_MISSING)].str.replace("−", "-")
        mark = self._decimal_mark(text)
        other = "," if mark == "." else "."
        grouped = text.str.fullmatch(_GROUPED.format(other) + rf"(?:\{mark}\d+)?")
        bare = text.where(~grouped, text.str.replace(other, "")).str.replace(mark, ".")
        values = pd.to_numeric(bare, errors="coerce")
        if values.isna().any():
            raise self.bad_cell(cells, values.isna().idxmax(), "is no number")
        return values.reindex(cells.index)

    def _decimal_mark(self, text: pd.Series) -> str:
        doubtful = None
        for mark, other in (",.", ".,"):
            marked = text[text.str.contains(mark, regex=False)]
            grouped = marked.str.fullmatch(_GROUPED.format(mark) + rf"(?:\{other}\d+)?")
            if not grouped.all():
                return mark
            if marked.str.count(r"[.,]").gt(1).any():
                return other
            if len(marked) and self.delimiter not in {",": ",;", ".": ","}[mark]:
                doubtful = marked.index[0]
        if doubtful is not None:
            raise self.bad_cell(text, doubtful, "could have a decimal or a thousands separator")
        return "," if self.delimiter != "," and text.str.contains(",").any() else "."

    def bad_cell(self, cells: pd.Series, line: int, cause: str) -> BadFileError:
        return BadFileError(
            f"Line {line} of {self.path} has {str(cells[line])!r} under "
            f"{self.names[cells.name]!r}, which {cause}. Check that line, or use the file as the "
            "instrument wrote it."
        )

    def check_filled(self, cells: pd.DataFrame) -> None:
        if (gaps := ~np.isfinite(cells.to_numpy(float))).any():
            row, column = np.unravel_index(gaps.argmax(), gaps.shape)
            raise BadFileError(
                f"Line {cells.index[row]} of {self.path} has no value under "
                f"{self.names[cells.columns[column]]!r}. Fill it in or remove the line; if the "
                "file ends there, it was cut short, so copy it again."
            )

    def read(self, text: dict[str, int], numbers: dict[str, int]) -> pd.DataFrame:
        """The whole table. The given columns get these names; the others keep theirs."""
        whole = b"".join(self.blocks(_BLOCK, in_memory=True))
        cells = self.parse(whole, self.first_line, list(text.values()))
        if cells.empty:
            raise BadFileError(f"{self.path} has no rows. Check that it is the right file.")
        # pandas pads a row that was cut short, so its last column is then the only gap there.
        gaps = cells.iloc[:, -1].isna() | (cells.iloc[:, -1] == "")
        if len(cells) > 1 and gaps.iloc[-1] and gaps.sum() == 1:
            raise BadFileError(
                f"Line {cells.index[-1]}, the last of {self.path}, is incomplete. If it is a note, "
                "remove it. Otherwise the file was cut short: copy it again."
            )
        renamed = {number: name for name, number in (text | numbers).items()}
        columns = {name: cells[number] for name, number in text.items()}
        columns |= {name: self.numbers(cells[number]) for name, number in numbers.items()}
        for number, name in enumerate(self.names):
            if number not in renamed and name not in columns and not UNNAMED.fullmatch(name):
                columns[name] = self._numbers_if_all(cells[number])
        return pd.DataFrame(columns)

    def _numbers_if_all(self, cells: pd.Series) -> pd.Series:
        if not all(_NUMBER.fullmatch(str(cell)) for cell in cells.dropna().iloc[:20]):
            return cells
        try:
            return self.numbers(cells)
        except BadFileError:
            return cells


def open_table(path: Path, keys: Collection[str] = (), headless: Sequence[str] = ()) -> Table:
    """The table whose header has one of `keys`, or without keys, is mostly words.

    `headless` are the columns, a name and then numbers, of a table that may have no header.
    """
    lines = first_lines(text_start(path))

    def is_header(names: list[str]) -> bool:
        if keys:
            return len(names) > 1 and not {*map(plain, keys)}.isdisjoint(map(plain, names))
        words = sum(not _NUMBER.fullmatch(name) for name in names if name)
        return words > max(1, len(names) / 2) and not names[0].startswith("#")

    found = find_header(lines, is_header) or find_header(lines, is_header, " ")
    if found is None:
        if headless and (table := _without_header(path, lines, headless)):
            return table
        first = next((line for line in lines if line.strip()), "")
        wanted = f" with {examples(keys, 3)}" if keys else ""
        raise BadFileError(
            f"{path} has no header{wanted}. It starts with {first[:60]!r}. Check that it is the "
            "right file, with its first line."
        )
    number, delimiter, names = found
    names = _trimmed(names)
    below = [row for line in lines[number + 1 :] if (row := _trimmed(split_line(line, delimiter)))]
    if below and all(len(row) == len(names) + 1 for row in below[:5]):
        names = ["", *names]  # R gives its row names no title
    return Table(path, delimiter, names, lines[:number], lines[number])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _without_header(path: Path, lines: list[str], columns: Sequence[str]) -> Table | None:
    for number, line in enumerate(lines):
        for delimiter in DELIMITERS + " ":
            cells = _trimmed(split_line(line, delimiter))
            kinds = [bool(_NUMBER.fullmatch(cell)) for cell in cells[-len(columns) :]]
            if kinds == [False] + [True] * (len(columns) - 1) and cells[-len(columns)]:
                names = [""] * (len(cells) - len(columns)) + list(columns)
                return Table(path, delimiter, names, lines[:number], None)
    return None

"""Text as people, Windows and spreadsheets save it."""

import codecs
import csv
import io
import json
import re
import unicodedata
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._messages import muted, warn
from .unpacking import BadFileError, naming, opened

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 1 << 20
_LONGEST_LINE = 64_000_000  # in a table; 20,000 genes take 0.2 MB
_MOST_NESTING = 100  # QuPath's GeoJSON has 8 levels
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with naming(path), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_text(path: Path) -> str:
    data = b"".join(text_blocks(path, _PIECE, in_memory=True))
    return unicodedata.normalize("NFC", data.decode())


def text_start(path: Path) -> str:
    """The first lines, in which to look for a header."""
    with muted(), closing(text_blocks(path, _PIECE // 2)) as blocks:
        return next(blocks, b"").decode()


def text_blocks(path: Path, size: int, *, in_memory: bool = False) -> Generator[bytes, None, None]:
    """Whole lines in UTF-8 that end in "\\n", about `size` bytes at a time."""
    is_utf8, n_lines = True, 0
    with opened(path, in_memory=in_memory) as file:
        for block in _whole_lines(path, _pieces(path, file, size), in_memory):
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if not block.isascii():
                try:
                    block.decode()
                except UnicodeDecodeError as error:
                    if is_utf8:
                        _warn_of_code_page(path, block, error.start, n_lines)
                    block, is_utf8 = block.decode("cp1252", errors="replace").encode(), False
                block = block.replace(codecs.BOM_UTF8, b"")
            n_lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            yield block


def _warn_of_code_page(path: Path, block: bytes, place: int, n_above: int) -> None:
    number = block.count(b"\n", 0, place)
    line = block.split(b"\n", number + 1)[number][:80].decode("cp1252", errors="replace")
    warn(
        f"{path} is not UTF-8 and was read as Western European text, so that line "
        f"{n_above + number + 1} is {line!r}. If that is wrong, save it as CSV UTF-8."
    )


def _pieces(path: Path, file: IO[bytes], size: int) -> Iterator[bytes]:
    piece = file.read(size)
    if piece.startswith(b"PK\x03\x04") and is_workbook(path):
        yield _first_sheet(path)
        return
    if piece.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadFileError(f"{path} is a workbook of a kind that is not read. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if piece.startswith(mark)), None)
    if encoding is None and piece[:2].count(0) == 1:
        encoding = "utf-16-be" if piece[0] == 0 else "utf-16-le"
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None
    while piece:
        piece = decoder.decode(piece).encode() if decoder else piece
        if b"\0" in piece:
            raise BadFileError(f"{path} is not a text file. Save it as CSV UTF-8.")
        yield piece
        piece = file.read(size)


def _whole_lines(path: Path, pieces: Iterator[bytes], in_memory: bool) -> Iterator[bytes]:
    rest: list[bytes] = []
    for piece in pieces:
        # A "\r" at the very end may be half of a line break.
        end = 1 + (piece.rfind(b"\n") if b"\n" in piece else piece.rfind(b"\r", 0, -1))
        if end:
            yield b"".join([*rest, memoryview(piece)[:end]])
            rest = []
        rest.append(piece[end:])
        if not in_memory and sum(map(len, rest)) > _LONGEST_LINE:
            raise BadFileError(
                f"{path} has a line over the limit of {_LONGEST_LINE / 1e6:.0f} MB, so it is no "
                "table. Check that it is the right file."
            )
    if last := b"".join(rest).rstrip(b"\x1a"):
        yield last + b"\n"


def _first_sheet(path: Path) -> bytes:
    import openpyxl

    text = io.StringIO()
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as workbook,
    ):
        sheet = workbook.worksheets[0]
        sheet.reset_dimensions()  # or every row is as wide as the file claims
        csv.writer(text, lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
    return text.getvalue().encode()


def read_json(path: Path, remedy: str, **options: Any) -> Any:
    blocks = list(text_blocks(path, _PIECE, in_memory=True))
    _check_nesting(path, blocks)
    text = b"".join(blocks)
    del blocks
    with naming(path, remedy):
        return json.loads(text, **options)


def _check_nesting(path: Path, blocks: list[bytes]) -> None:
    depth, n_quotes = 0, 0
    for block in blocks:
        unescaped = re.sub(rb"\\.", b"", block) if b"\\" in block else block
        signs = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
        for start in range(0, len(signs), _PIECE):
            part = signs[start : start + _PIECE]
            quotes = n_quotes + np.cumsum(part == ord('"'))
            steps = np.isin(part, list(b"[{")).astype(int) - np.isin(part, list(b"]}"))
            depths = depth + np.cumsum(steps * (quotes % 2 == 0))
            if depths.max() > _MOST_NESTING:
                raise BadFileError(
                    f"{path} is nested more than {_MOST_NESTING} levels deep, which is the limit "
                    "and far beyond any real file. Export it again."
                )
            depth, n_quotes = depths[-1], quotes[-1]

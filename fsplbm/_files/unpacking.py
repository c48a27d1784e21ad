"""The bytes of a file that may be gzipped or zipped, and errors that name the file."""

import gzip
import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from .._messages import examples

COPY_AGAIN = "It may be cut short or damaged: copy or download it again."
# Tables of counts, which are mostly zeros, shrink up to about 100-fold.
_MOST_GROWTH = 250
_FREE_BYTES = 64_000_000
_MOST_IN_MEMORY = 4_000_000_000
_TRIAL_BYTES = 500_000  # packed; enough for the densest packing to pass the limit
_MOST_LAYERS = 3  # GEO gzips some files that were gzipped already
_PIECE = 1 << 20
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_IMPOSTORS = {
    (b"<!doctype html", b"<html"): "a web page, which a download saved in its place. Download "
    "the file itself",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the file with `git lfs pull`",
    (b"bzh", b"\xfd7zxz", b"7z\xbc\xaf", b"rar!\x1a", b"\x28\xb5\x2f\xfd"): "packed in a format "
    "that is not read. Unpack it",
}


class BadFileError(ValueError):
    """Its message names the file, the cause and the remedy already."""


@contextmanager
def naming(path: Path, remedy: str = "Use the file as it was first written.") -> Iterator[None]:
    """Readers raise almost any type for a bad file, and seldom say which file it was."""
    try:
        yield
    except (MemoryError, BadFileError):
        raise
    except PermissionError as error:
        raise PermissionError(f"{path} may not be read. Change its permissions.") from error
    except Exception as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).strip()
        if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile | zipfile.BadZipFile):
            remedy = COPY_AGAIN
        raise BadFileError(f"{path} could not be read ({cause[:300]}). {remedy}") from error


def check_growth(path: Path, n_packed: int, n_unpacked: int, *, in_memory: bool = False) -> None:
    if n_unpacked > _FREE_BYTES + _MOST_GROWTH * n_packed:
        limit = f"{_MOST_GROWTH} times its size"
    elif in_memory and n_unpacked > _MOST_IN_MEMORY:
        limit = f"{_MOST_IN_MEMORY / 1e9:.0f} GB"
    else:
        return
    raise BadFileError(
        f"{path} unpacks to more than {limit}, which is the limit and far too large for real "
        "data. If you trust the file, unpack it yourself."
    )


def check_packing(path: Path, archive: zipfile.ZipFile) -> None:
    # Python unpacks these two without a bound on each step.
    if any(m.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA) for m in archive.infolist()):
        raise BadFileError(f"{path} is packed in a way that is not read. Unpack it.")


class _Watched(io.RawIOBase):
    """Tells `watch` how much has been read so far."""

    def __init__(self, source: IO[bytes], watch: Callable[[int], None]) -> None:
        self._source, self._watch, self._n_read = source, watch, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._source.read(min(len(buffer), _PIECE))
        self._n_read += len(piece)
        self._watch(self._n_read)
        buffer[: len(piece)] = piece
        return len(piece)


@contextmanager
def opened(path: Path, *, in_memory: bool = False) -> Iterator[IO[bytes]]:
    """The content of a plain file, a gzip file or a ZIP of one file, whatever its name says.

    Its start is measured before any of it is parsed, and all of it if the caller will hold it
    `in_memory`.
    """
    with naming(path), ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        content = _unpacked(path, raw, stack, in_memory)
        if content is not raw:
            while (in_memory or raw.tell() < _TRIAL_BYTES) and content.read(_PIECE):
                pass
            raw.seek(0)
            content = _unpacked(path, raw, stack, in_memory)
        start = content.peek(64)[:64].lstrip().lower()
        for signatures, what in _IMPOSTORS.items():
            if start.startswith(signatures):
                raise BadFileError(f"{path} is {what}.")
        if not content.peek(1):
            raise BadFileError(f"{path} is empty. Save, copy or download it again.")
        yield content


def _unpacked(path: Path, raw: Any, stack: ExitStack, in_memory: bool) -> Any:
    content, start = raw, 0

    def watched(source: Any) -> io.BufferedReader:
        def watch(n_bytes: int) -> None:
            check_growth(path, raw.tell() - start, n_bytes, in_memory=in_memory)

        return io.BufferedReader(_Watched(stack.enter_context(source), watch))

    if raw.peek(4).startswith(_ZIP):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        if (member := _only_member(path, archive)) is None:
            raw.seek(0)
            return raw
        content, start = watched(archive.open(member)), member.header_offset
    for _ in range(_MOST_LAYERS):
        if content.peek(2).startswith(_GZIP):
            content = watched(gzip.GzipFile(fileobj=content))
    return content


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo | None:
    """None for a workbook, which is left to its own reader."""
    check_packing(path, archive)
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        check_growth(path, path.stat().st_size, sum(m.file_size for m in members), in_memory=True)
        return None
    if len(members) != 1:
        raise BadFileError(
            f"{path} is an archive of {len(members)} files: "
            f"{examples((member.filename for member in members), 4)}. Unpack it, and give what it "
            "holds."
        )
    return members[0]


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """For formats that are not read from front to back: the file, or an unpacked copy of it."""
    with ExitStack() as stack:
        with opened(path) as content:
            if not content.seekable():
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fsplbm-"))
                copy = Path(folder) / path.name.removesuffix(".gz")
                remedy = f"Make room in {Path(folder).parent}, or unpack it yourself."
                with naming(path, remedy), copy.open("wb") as target:
                    shutil.copyfileobj(content, target, _PIECE)
                path = copy
        yield path

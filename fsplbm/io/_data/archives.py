"""The tar and ZIP files in which 10x and GEO hand out a matrix's folder, or `spatial`."""

import shutil
import tarfile
import zipfile
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..._files import COPY_AGAIN, BadFileError, check_growth, check_packing, naming, opened
from .names import added_words


def unpack(archive: Path, target: Path, names: Collection[str]) -> None:
    """Only the files that go by these `names`, side by side, so that none lands elsewhere."""
    target.mkdir(exist_ok=True)
    n_bytes = 0
    with naming(archive, COPY_AGAIN):
        for name, size, open_member in _members(archive):
            n_bytes += size
            check_growth(archive, archive.stat().st_size, n_bytes, in_memory=True)
            path = target / Path(name).name
            if any(added_words(path, wanted) is not None for wanted in names):
                if path.exists():
                    raise BadFileError(f"{archive} holds {path.name} several times. Unpack it.")
                with open_member() as member, path.open("wb") as copy:
                    shutil.copyfileobj(member, copy)


def _members(archive: Path) -> Iterator[tuple[str, int, Any]]:
    """Each file's name and size, and how to open it."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            check_packing(archive, zipped)
            for entry in zipped.infolist():
                yield entry.filename, entry.file_size, partial(zipped.open, entry)
        return
    with opened(archive) as content, tarfile.open(fileobj=content, mode="r|") as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            yield member.name, member.size, partial(tar.extractfile, member)

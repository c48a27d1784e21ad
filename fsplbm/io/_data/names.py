"""Knowing a vendor's file under the name that GEO or a person gave it, and whose file it is."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..._messages import examples

Words = tuple[str, ...]

_TABLE = {"csv", "tsv", "txt", "xlsx", "xls", "ods"}
_ENDING = re.compile(r"\.(h5|mtx|csv|tsv|txt|xlsx?|ods|parquet|(geo)?json|png|jpe?g|xenium)$", re.I)
# Parts of vendors' paths, which flat folders keep in the files' names.
_FILLERS = {"spatial", "outs", "images", "binned", "segmented", "outputs", "square", "aggr"}
_FILLERS |= {"feature", "bc", "cell", "matrix", "file", "list", "counts", "meta", "data"}
# One sample has files of several of these.
_VERSIONS = (re.compile("raw|filtered"), re.compile(r"\d+um"))
_ARCHIVE = re.compile(r"\.(tar|tgz|zip)$", re.I)
_ACCESSION = re.compile(r"gsm\d+")


def unpacked_name(path: Path) -> str:
    return re.sub(r"(\.gz)+$|(?<=\.csv|\.tsv|\.txt|\.ge[mf]|json)\.zip$", "", path.name, flags=re.I)


def archive_stem(path: Path) -> str:
    return _ARCHIVE.sub("", unpacked_name(path))


def words_of(text: str) -> Words:
    return tuple(re.findall(r"[^\W_]+", text.casefold()))


def _split(name: str) -> tuple[Words, str]:
    found = _ENDING.search(name)
    ending = found[1].lower() if found else ""
    kind = "table" if ending in _TABLE else "png" if ending in ("jpg", "jpeg") else ending
    return words_of(name[: found.start()] if found else name), kind


def added_words(path: Path, name: str) -> Words | None:
    """What the path's name has besides the vendor's `name`; None if it is another file."""
    words, kind = _split(archive_stem(path))
    wanted, wanted_kind = _split(name.removesuffix(".gz"))
    # macOS leaves a "._" twin of each file on foreign disks, and Excel a "~$" one.
    if kind != wanted_kind or path.name.startswith((".", "~$")):
        return None
    # An archive can stand for a folder, but Xenium Explorer's zarr.zip is something else.
    if path.is_file() and (is_archive(path) and "zarr" not in words) == bool(kind):
        return None
    # A name of several words is also known without its separators, and glued to a prefix.
    start = r"(?<!\bun)" if len(wanted) > 1 else r"\b"  # "unfiltered" is not "filtered"
    found = re.fullmatch(rf"(.*){start}{' ?'.join(wanted)}\b(.*)", " ".join(words))
    return words_of(f"{found[1]} {found[2]}") if found else None if wanted else words


def _preference(path: Path) -> tuple[bool, int, str]:
    """Of copies of one file, the unpacked text."""
    return path.suffix.lower() in (".xlsx", ".xls", ".ods"), len(path.name), path.name


def matches(folder: Path, name: str) -> list[Path]:
    """The files that are `name` under some addition, one copy of each."""
    paths = sorted(folder.iterdir() if folder.is_dir() else [], key=_preference, reverse=True)
    found = {added_words(path, name): path for path in paths}
    return sorted(path for words, path in found.items() if words is not None)


def _own(words: Words) -> Words:
    """The words that tell samples apart."""
    return tuple(
        word
        for word in words
        if word not in _FILLERS and not any(kind.fullmatch(word) for kind in _VERSIONS)
    )


def _likeness(one: Words, other: Words) -> tuple[bool, int]:
    return one == other, (Counter(one) & Counter(other)).total()


@dataclass(frozen=True)
class Sample:
    """Finds one sample's files. A file that could be another sample's is never taken."""

    words: Words = ()  # added to the name of its counts
    neighbours: tuple[Words, ...] = ()  # the same for all counts in its folder

    def owns(self, words: Words) -> bool:
        for kind in _VERSIONS:
            ours, its = ({*filter(kind.fullmatch, each)} for each in (self.words, words))
            if ours and its and ours != its:
                return False
        own, file = _own(self.words), _own(words)
        rivals = {_own(each) for each in self.neighbours} - {own}
        shared = {*filter(_ACCESSION.fullmatch, {*own} & {*file})}.difference(*rivals)
        is_nested = Counter(own) <= Counter(file) or Counter(file) <= Counter(own)
        return (is_nested or bool(shared)) and all(
            _likeness(rival, file) < _likeness(own, file) for rival in rivals
        )

    def find(self, folders: Iterable[Path], names: Sequence[str]) -> Path | None:
        """Among `folders`, and the folders in them that are called `spatial` or `images`."""
        ranked = [
            ((*_likeness(_own(self.words), _own(words)), -len(_own(words))), words, path)
            for words, path in _candidates(folders, names)
            if self.owns(words)
        ]
        if not ranked:
            return None
        top = max(rank for rank, _, _ in ranked)
        best = [(words, path) for rank, words, path in ranked if rank == top]
        if len({_own(words) for words, _ in best}) > 1:
            raise ValueError(
                f"{best[0][1].parent} has several files that could belong to these counts: "
                f"{examples(path.name for _, path in best)}. Keep only the right one there."
            )
        return max(best, key=lambda each: len({*each[0]} & {*self.words}))[1]

    def require(self, folders: Sequence[Path], names: Sequence[str], holds: str) -> Path:
        if path := self.find(folders, names):
            return path
        shown = "_".join([*(w.upper() if _ACCESSION.match(w) else w for w in self.words), names[0]])
        others = f" (or {', '.join(names[1:])})" if names[1:] else ""
        message = (
            f"{folders[0] / shown}{others} is missing. It holds {holds}: copy it there from the "
            "instrument's output."
        )
        if near := [path.name for _, path in _candidates(folders, names)]:
            message += f" If it is one of {examples(near, 3)}, name it like the counts."
        if packed := [p.name for p in folders[0].iterdir() if is_archive(p)]:
            message += f" Or unpack {examples(packed, 3)}."
        raise FileNotFoundError(message)


def is_archive(path: Path) -> bool:
    return bool(_ARCHIVE.search(unpacked_name(path))) and not path.is_dir()


def _candidates(folders: Iterable[Path], names: Sequence[str]) -> list[tuple[Words, Path]]:
    places: list[tuple[Words, Path]] = []
    for folder in filter(Path.is_dir, folders):
        inner = [(words_of(path.name), path) for path in sorted(folder.iterdir()) if path.is_dir()]
        places += [each for each in inner if {"spatial", "images"} & {*each[0]}] + [((), folder)]
    found = []
    for name in names:
        for above, place in places:
            for path in matches(place, name):
                words = added_words(path, name) or ()
                found.append(((*(word for word in above if word not in words), *words), path))
    return found

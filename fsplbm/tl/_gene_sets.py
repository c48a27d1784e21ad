"""Reading gene sets from a GMT file, a mapping or a long table."""

import codecs
import csv
import gzip
import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._messages import examples, warn

_COLUMN_PAIRS = (
    ("term", "gene"),
    ("source", "target"),
    ("geneset", "genesymbol"),
    ("gs_name", "gene_symbol"),
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(rf"\d\d?-({_MONTHS})|({_MONTHS})-\d\d|\d+[-/.]\d\d?[-/.]\d+", re.IGNORECASE)
_WEIGHT = re.compile(r",\s*[-+]?\d*\.?\d+$")  # Enrichr writes "GENE,1.0"


def read_gene_sets(gene_sets: Any) -> dict[str, set[str]]:
    if isinstance(gene_sets, str | os.PathLike):
        pairs = _from_file(Path(gene_sets).expanduser())
    elif isinstance(gene_sets, pd.DataFrame):
        pairs = _from_table(gene_sets)
    elif isinstance(gene_sets, Mapping):
        pairs = gene_sets.items()
    else:
        raise TypeError(
            "`gene_sets` must be the path of a GMT file, a dict of gene lists or a long DataFrame, "
            f"not {type(gene_sets).__name__}."
        )
    sets: dict[str, set[str]] = {}
    for term, genes in pairs:
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise TypeError(f"The genes of {term!r} must be a list of names, not {genes!r}.")
        names = {str(gene).strip() for gene in genes if not pd.isna(gene)} - {""}
        if names:
            sets.setdefault(str(term).strip(), set()).update(names)
    if not sets:
        raise ValueError(
            "`gene_sets` holds no genes. Each line of a GMT file is a name, a description and the "
            "genes, separated by tabs."
        )
    if dates := sorted(filter(_DATE.fullmatch, set().union(*sets.values()))):
        warn(
            f"A spreadsheet seems to have turned gene names into dates: {examples(dates)}. They "
            "match no gene. Restore them from the original file."
        )
    return sets


def _from_table(table: pd.DataFrame) -> Iterable[tuple[Any, Any]]:
    names = {str(name).strip().lower(): name for name in table.columns}
    for term, gene in _COLUMN_PAIRS:
        if term in names and gene in names:
            return table.groupby(names[term], observed=True, sort=False)[names[gene]]
    if table.shape[1] != 2:
        raise ValueError(
            f"Cannot tell the term and the gene among the columns {examples(table.columns)}. Name "
            "them 'term' and 'gene', or pass only those two, in that order."
        )
    return table.iloc[:, 1].groupby(table.iloc[:, 0].to_numpy(), sort=False)


def _from_file(path: Path) -> Iterable[tuple[str, list[str]]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no gene-set file {str(path)!r}. Nothing is downloaded: save a GMT file, for "
            "example from MSigDB or Enrichr, and pass its path."
        )
    text = _decode(path)
    if declared := re.match(r"sep=(.)\r?\n", text):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = "\t" if "\t" in text else max(",;|", key=text.count)
    lines = list(io.StringIO(text, newline=None))
    try:
        table = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:  # a stray quote: the file does not use quoting
        table = [line.split(delimiter) for line in lines]
    rows = [[cell.strip() for cell in row] for row in table]
    rows = [row for row in rows if any(row) and not row[0].startswith("#")]
    if rows and not any(row[0] for row in rows):
        raise ValueError(f"The first column of {path.name} is empty. It must hold the sets' names.")
    return [(row[0], [_WEIGHT.sub("", gene) for gene in row[2:]]) for row in rows]


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path.name} is a workbook or archive. Save it as tab-delimited text.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        warn(
            f"{path.name} is not {encoding.upper()} and was read as Windows-1252. Gene symbols are "
            "unaffected, but accents in terms may be wrong. Save it as UTF-8 to be sure."
        )
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")

"""Stereo-seq's GEM, a table with a row for each gene at each place, as a stream."""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._files import BadFileError, text_start
from ..._messages import examples
from .._spreadsheet import BLANKS, first_lines, plain
from .molecules import Molecules
from .names import unpacked_name
from .tables import open_table

_GENES = ("geneID", "gene", "geneName")
_COUNTS = ("MIDCount", "MIDCounts", "UMICount", "UMICounts", "count", "counts")
_CELLS = ("CellID", "cell", "label", "cell_label")
_BYTES_AT_ONCE = 1 << 22
_MOST_THREADS = 8


def is_gem(path: Path) -> bool:
    """Atlases publish GEM files as .tsv or .txt."""
    suffix = Path(unpacked_name(path)).suffix.lower()
    if suffix not in (".tsv", ".txt", ".csv"):
        return suffix in (".gem", ".cgem")
    try:
        lines = first_lines(text_start(path)[:10_000])
    except BadFileError:
        return False
    headers = ({*map(plain, re.split(r"[,;\t ]", line))} for line in lines)
    return any({"x", "y"} <= names and names & {*map(plain, _COUNTS[:4])} for names in headers)


class GemFile:
    def __init__(self, path: Path) -> None:
        self._table = table = open_table(path, _GENES)
        spellings = {"gene": _GENES, "x": ("x",), "y": ("y",), "count": _COUNTS}
        self._columns = {name: table.column(*each) for name, each in spellings.items()}
        if (symbols := table.find("geneName")) not in (None, self._columns["gene"]):
            self._columns["name"] = symbols
        self._cell_column = table.find(*_CELLS)
        self.is_of_cells = self._cell_column is not None
        level = re.search(r"^\W*BinSize\s*=\s*([1-9]\d*)", "\n".join(table.title), re.I | re.M)
        self.levels = [int(level[1]) if level else 1]
        self._numbers: dict[str, int] = {}
        self._names: list[str] = []
        self._spellings, self._spelt = pa.array([], pa.string()), np.empty(0, np.int32)

    def close(self) -> None:
        """The file is open only while it is streamed."""

    @property
    def genes(self) -> pd.DataFrame:
        """Complete once the stream has ended."""
        return pd.DataFrame({"gene_ids": list(self._numbers), "name": self._names}, dtype=object)

    def bins(self, level: int) -> Iterator[Molecules]:
        return self._stream(self._columns)

    def cells(self) -> Iterator[Molecules]:
        if self._cell_column is None:
            raise ValueError(
                f"{self._table.path} has no column of cells, such as CellID, only "
                f"{examples(self._table.names)}. Give the cellbin file, or leave `bin_size` out."
            )
        return self._stream(self._columns | {"cell": self._cell_column})

    def _stream(self, columns: dict[str, int]) -> Iterator[Molecules]:
        line = self._table.first_line
        for block, rows in self._parsed(columns):
            n_lines = block.count(b"\n") if rows is None else len(rows)
            rows = self._parse_carefully(block, line, columns) if rows is None else rows
            line += n_lines
            if len(rows):
                x, y, counts = [rows[name].to_numpy() for name in ("x", "y", "count")]
                cells = rows["cell"].fill_null(-1).to_numpy() if "cell" in columns else None
                yield Molecules(self._gene_numbers(rows), x, y, counts, cells)

    def _parsed(self, columns: dict[str, int]) -> Iterator[tuple[bytes, pa.Table | None]]:
        """Arrow's own stream parses on one thread, and reads far ahead."""
        n_threads = min(joblib.cpu_count(), _MOST_THREADS)
        running: deque[tuple[bytes, Future[pa.Table | None]]] = deque()
        with ThreadPoolExecutor(n_threads, "fsplbm") as pool:
            for block in self._table.blocks(_BYTES_AT_ONCE):
                running.append((block, pool.submit(self._parse_quickly, block, columns)))
                if len(running) > 2 * n_threads:
                    block, parsed = running.popleft()
                    yield block, parsed.result()
            for block, parsed in running:
                yield block, parsed.result()

    def _parse_quickly(self, block: bytes, columns: dict[str, int]) -> pa.Table | None:
        """None unless every line is a plain row."""
        text = {"gene": pa.dictionary(pa.int32(), pa.string()), "name": pa.string()}
        for number in (pa.int32(), pa.float64()):
            types = {
                name: text.get(name, pa.int64() if name == "cell" else number) for name in columns
            }
            if number == pa.float64() and self._table.may_group_by_points(block):
                break
            try:
                rows = pyarrow.csv.read_csv(
                    pa.py_buffer(block),
                    pyarrow.csv.ReadOptions(
                        use_threads=False,
                        block_size=len(block) + 1,
                        column_names=[str(i) for i in range(len(self._table.names))],
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self._table.delimiter, ignore_empty_lines=False
                    ),
                    pyarrow.csv.ConvertOptions(
                        column_types={str(columns[name]): kind for name, kind in types.items()},
                        include_columns=[str(i) for i in columns.values()],
                        null_values=[],
                    ),
                )
            except pa.ArrowInvalid:
                continue
            return rows.rename_columns(list(columns))
        return None

    def _parse_carefully(self, block: bytes, line: int, columns: dict[str, int]) -> pa.Table:
        table = self._table
        text = {name: number for name, number in columns.items() if name in ("gene", "name")}
        cells = table.parse(block, line, list(text.values()))
        rows = {name: pa.array(cells[number], pa.string()) for name, number in text.items()}
        for name in ("x", "y", "count"):
            values = table.numbers(cells[columns[name]])
            table.check_filled(values.to_frame())
            rows[name] = pa.array(values.to_numpy(float))
        if "cell" in columns:
            rows["cell"] = pa.array(table.numbers(cells[columns["cell"]]).fillna(-1).to_numpy(int))
        return pa.table(rows | {"gene": rows["gene"].dictionary_encode()})

    def _gene_numbers(self, rows: pa.Table) -> np.ndarray:
        genes = rows["gene"].combine_chunks()
        codes = genes.indices.to_numpy()
        places = pc.index_in(genes.dictionary, self._spellings).fill_null(-1).to_numpy().copy()
        if len(new := np.flatnonzero(places < 0)):
            spellings = names = genes.dictionary.take(new)
            if "name" in rows.column_names:
                a_row = np.empty(len(places), np.intp)
                a_row[codes] = np.arange(len(codes))
                names = rows["name"].take(a_row[new])
            numbers = list(map(self._add_gene, spellings.to_pylist(), names.to_pylist()))
            places[new] = len(self._spelt) + np.arange(len(new))
            self._spellings = pa.concat_arrays([self._spellings, spellings])
            self._spelt = np.append(self._spelt, np.array(numbers, np.int32))
        return self._spelt[places][codes]

    def _add_gene(self, spelling: str, name: str) -> int:
        if not (gene := spelling.strip(BLANKS + '"')):
            raise BadFileError(f"{self._table.path} has a row without a gene. Remove that row.")
        if gene not in self._numbers:
            self._numbers[gene] = len(self._names)
            self._names.append(name.strip(BLANKS + '"') or gene)
        return self._numbers[gene]

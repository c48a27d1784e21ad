"""Writing CSV files."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._sections import as_text
from .._spreadsheet import FORMULA_START


def write_csv(path: Path, columns: Mapping[str, Any] | pd.DataFrame, verbatim: str = "") -> None:
    """Write millions of rows in seconds. The column `verbatim` gets no apostrophes."""
    table = pa.table({name: _column(values, name != verbatim) for name, values in columns.items()})
    header = io.StringIO()
    titles = _column(as_text(table.column_names), guarded=True).to_pylist()
    # The writer quotes a carriage return only if its line ends hold one.
    csv.writer(header).writerow(titles)
    # Arrow quotes all text or none, and viewers are safest with none.
    for quoting in ("none", "needed"):
        options = pyarrow.csv.WriteOptions(
            include_header=False, quoting_style=quoting, batch_size=65_536
        )
        try:
            with path.open("wb") as file:
                file.write(header.getvalue()[:-2].encode() + b"\n")
                pyarrow.csv.write_csv(table, file, options)
            return
        except pa.ArrowInvalid:
            if quoting == "needed":
                raise


def _column(values: Any, guarded: bool) -> pa.Array:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Categorical(values)
        names = _column(as_text(values.categories.astype(str)), guarded)
        return names.take(pa.array(values.codes, mask=values.codes < 0))
    if isinstance(values, pd.Series):
        values = values.values  # Arrow probes a Series for attributes, which hashes its index
    if not isinstance(values, pa.Array):
        values = pa.array(values, from_pandas=True)
    guarded &= values.type in (pa.string(), pa.large_string())
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads.
    if guarded and pc.any(pc.match_substring_regex(values, f"^{FORMULA_START}")).as_py():
        return pc.replace_substring_regex(values, f"^({FORMULA_START})", r"'\1")
    return values

"""The tables as a workbook for people. CSV cannot say that SEPT2 is no date; a text cell can."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter

from .catalogue import TABLES

_MOST_ROWS = 1_048_575
_WIDEST = 70  # characters
_P_VALUE = re.compile(r"p_value|p_adjusted|fdr")


def write_workbook(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """A sheet for each of the catalogue's `tables`, and a last one that describes them."""
    contents = []
    with xlsxwriter.Workbook(path) as workbook:
        for name, table in tables.items():
            shown = TABLES[name].for_sheet(table).head(_MOST_ROWS)
            _add_sheet(workbook, name, shown)
            rest = f"{name}.csv has all {len(table):,} rows." if len(shown) < len(table) else ""
            contents.append((name, len(shown), f"{TABLES[name].about} {rest}".strip()))
        about = pd.DataFrame(contents, columns=["sheet", "rows", "holds"])
        _add_sheet(workbook, "about", about, widest=2 * _WIDEST)


def _add_sheet(workbook: Any, name: str, table: pd.DataFrame, widest: int = _WIDEST) -> None:
    sheet = workbook.add_worksheet(name)
    header = workbook.add_format(
        {"bold": True, "bottom": 1, "bg_color": "#EEEEEE", "num_format": "@"}
    )
    for column, (title, values) in enumerate(table.items()):
        form, width = _appearance(str(title), values)
        style = workbook.add_format({"num_format": form})
        # The filter's button covers the end of a title.
        sheet.set_column(column, column, min(max(width + 2, len(str(title)) + 4), widest), style)
        sheet.write_string(0, column, str(title), header)
        for row, (value, known) in enumerate(zip(values, values.notna(), strict=True), 1):
            if known and form != "@" and math.isfinite(value):
                sheet.write(row, column, value)
            elif known:  # `write` would make formulas and links
                sheet.write_string(row, column, str(value))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), table.shape[1] - 1)


def _appearance(title: str, values: pd.Series) -> tuple[str, int]:
    """A column's number format, and its width in characters."""
    if not pd.api.types.is_numeric_dtype(values):
        return "@", max((len(str(value)) for value in values.dropna().unique()), default=0)
    if not pd.api.types.is_float_dtype(values):
        return "General", 9
    return ("[<0.001]0.0E+00;0.000" if _P_VALUE.search(title) else "0.000"), 10

"""Tables of barcodes and their labels."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import examples, warn
from ..._types import Array
from .._sections import as_text, original_barcodes
from .._spreadsheet import FORMULA_START, UNNAMED, check_ids, plain, read_sheet

_ID_COLUMNS = ("barcode", "barcodes", "cellid", "spot", "cell", "entityid")
_SELECTION = re.compile(r"\W*Selection name\s*:\s*(.*?)[\s,;\"]*")
_ID_IN_OBS = ("cell_id", "cell", "EntityID")
_ATOMX_ID = r"^c_(\d+)_(\d+)_(\d+)$"  # slide, field and cell


def which_section(path: Path, sections: dict[str, Array]) -> ValueError:
    first = next(iter(sections))
    return ValueError(
        f"{path} could belong to several of the sections {examples(sections)}. Name the file after "
        f"its section, or give a dict such as `{{{first!r}: {path.name!r}}}`."
    )


def from_table(
    adata: AnnData, sections: dict[str, Array], path: Path, column: str | None
) -> tuple[Array, Array]:
    """The spots that a table labels, and their labels."""
    labels = _read_pairs(path, column)
    spots = np.concatenate(list(sections.values()))
    text = as_text(adata.obs_names)
    barcodes = [original_barcodes(adata, own, name, text) for name, own in sections.items()]
    spellings = [
        np.concatenate([own.to_numpy(zero_copy_only=False) for own in barcodes]),
        np.asarray(adata.obs_names)[spots],
    ]
    for name in _ID_IN_OBS:
        if name in adata.obs and (ids := np.asarray(adata.obs[name])).dtype.kind == "O":
            spellings.append(ids[spots])
    check_ids(labels.index, pd.Index(spellings[0]), path)
    rows = max(
        (ids.get_indexer(names) for ids in _forms(labels.index) for names in spellings),
        key=lambda rows: np.count_nonzero(np.bincount(rows + 1)[1:]),
    )
    uses = np.bincount(rows + 1, minlength=len(labels) + 1)[1:]
    if not uses.any():
        raise ValueError(
            f"{path} names none of the spots: it has {examples(labels.index[:2])} where the data "
            f"has {examples(spellings[0][:2])}. Check that it belongs to this section."
        )
    if uses.max() > 1:
        if len(sections) > 1:
            raise which_section(path, sections)
        raise ValueError(
            f"Several spots are called {examples(labels.index[uses > 1], 3)}. Name the column that "
            "tells their sections apart in `library_key`."
        )
    if not uses.all():
        warn(
            f"{(uses == 0).sum():,} of the {len(uses):,} labelled barcodes of {path} are not in "
            f"the data, such as {examples(labels.index[uses == 0][:3])}. Unless you filtered them "
            "out, check that the file belongs to this section."
        )
    return spots[rows >= 0], labels.to_numpy()[rows[rows >= 0]]


def _forms(ids: pd.Index) -> list[pd.Index]:
    """AtoMx's ids of one slide are also given as CosMx's cells are named: by number and field."""
    if not re.match(_ATOMX_ID, ids[0]):
        return [ids]
    parts = ids.str.extract(_ATOMX_ID)
    if parts[0].nunique(dropna=False) > 1:
        return [ids]
    return [ids, pd.Index(parts[2] + "_" + parts[1])]


def _read_pairs(path: Path, column: str | None) -> pd.Series:
    """Labels by barcode."""
    sheet = read_sheet(
        path, _ID_COLUMNS, "a table of labels, which needs a header with `Barcode` or `cell_id`"
    )
    table = sheet.table
    ids = table[sheet.key]
    fields = [name for name in table.columns if plain(name) == "fov"]
    if fields and sheet.key != "cell_id" and ids.str.fullmatch(r"\d{1,6}").all():
        ids = ids + "_" + table[fields[0]]  # CosMx numbers its cells anew in each field
    others = [name for name in table.columns if name != sheet.key]
    selection = next(filter(None, map(_SELECTION.fullmatch, sheet.title)), None)
    if column is None and selection:  # Xenium Explorer's list of the cells inside one outline
        labels = pd.Series(selection[1], table.index)
    else:
        wanted = ("group", "domain") if column is None else (plain(column),)
        chosen = [name for name in others if plain(name) in wanted]
        if column is None and not chosen:
            chosen = [name for name in others if (table[name] != "").any()]
            plausible = [name for name in chosen if plain(name) not in (*_ID_COLUMNS, "fov")]
            chosen = [name for name in plausible if not UNNAMED.fullmatch(name)] or plausible
        if len(chosen) != 1:
            raise ValueError(
                f"Besides {sheet.key!r}, {path} has these columns: {examples(others)}. Name the "
                "one that holds the labels in `column`, and see that it is not empty."
            )
        labels = table[chosen[0]].str.replace(f"^'(?={FORMULA_START})", "", regex=True)
    pairs = pd.DataFrame({"id": ids, "label": labels})[labels != ""].drop_duplicates()
    if pairs.empty:
        raise ValueError(f"{path} labels no spot. Export it again after assigning the labels.")
    if (again := pairs["id"].duplicated()).any():
        check_ids(pd.Index(pairs["id"]), pd.Index([]), path)
        raise ValueError(
            f"Line {again.idxmax()} of {path} gives {pairs['id'][again].iloc[0]!r} a second label. "
            "Keep one row for each barcode, and one file for each section."
        )
    if doubtful := set(pairs["label"].unique()) & {"NA", "N/A", "#N/A", "NaN", "nan", "NULL"}:
        warn(
            f"{examples(sorted(doubtful))} in {path} was taken as a label. If it stands for no "
            "label, leave those cells empty."
        )
    return pairs.set_index("id")["label"]

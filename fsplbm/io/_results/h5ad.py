"""Writing an h5ad file, whatever wrote the data before and without changing it."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import examples, warn


def write_h5ad(adata: AnnData, path: Path, *, values: bool = True, spatial: Any = None) -> None:
    """Write part by part: `AnnData.write_h5ad` changes what it writes, and a copy would be slow.

    `spatial` is added to `obsm`, for a table whose coordinates lie outside it.
    """
    changes: list[str] = []

    def parts(owner: Any, *names: str, where: str = "") -> dict[str, Any]:
        return {name: _storable(getattr(owner, name), where + name, changes) for name in names}

    with warnings.catch_warnings(), anndata.settings.override(allow_write_nullable_strings=True):
        warnings.filterwarnings("ignore", "Variable names are not unique")
        frame = AnnData(obs=pd.DataFrame(index=[""]), **parts(adata, "var", "varm", "varp", "uns"))
        frame.write_h5ad(path, convert_strings_to_categoricals=False)
        with h5py.File(path, "a") as file:
            _write_into(file, parts(adata, "obs", "obsm", "obsp"))
            _write_into(file["obsm"], {"spatial": spatial})
            if values:
                _write_into(file, {"X": adata.X, **parts(adata, "layers")})
            if values and (raw := adata.raw) is not None:
                file.pop("raw", None)
                group = file.create_group("raw")
                group.attrs.update({"encoding-type": "raw", "encoding-version": "0.1.0"})
                _write_into(group, {"X": raw.X, **parts(raw, "var", "varm", where="raw.")})
    if changes:
        warn(f"The h5ad format cannot hold everything as it was: {examples(changes)}.")


def _write_into(group: h5py.Group, parts: dict[str, Any]) -> None:
    for name, part in parts.items():
        if part is not None:
            anndata.io.write_elem(group, name, part)


def _storable(value: Any, where: str, changes: list[str]) -> Any:
    if type(value).__name__ == "Dataset2D":  # a lazily read table
        value = value.to_memory()
    if isinstance(value, pd.DataFrame):
        return _storable_table(value, where, changes)
    if not isinstance(value, Mapping):
        return list(value) if isinstance(value, tuple | range) else value
    kept = {}
    for key, name in zip(value, _storable_names(value, where, changes), strict=True):
        if key is None:  # anndata 0.13 lists X among the layers
            continue
        item = _storable(value[key], f"{where}[{key!r}]", changes)
        if where.startswith("uns") and not _can_be_written(item):
            changes.append(f"{where}[{key}] was left out")
        else:
            kept[name] = item
    return kept


def _storable_names(keys: Any, where: str, changes: list[str]) -> list[str]:
    names: list[str] = []
    for key in keys:
        name = str(key).replace("/", "_")
        name = {"_index": "index", "": "_", ".": "_"}.get(name, name)
        while name in names or (name != key and name in keys):
            name += "_"
        if name != str(key):
            changes.append(f"{where}[{key}] became {name}")
        names.append(name)
    return names


def _can_be_written(value: Any) -> bool:
    is_numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if is_numbers or isinstance(value, Mapping | pd.DataFrame):
        return True
    try:
        with h5py.File(io.BytesIO(), "w") as file:
            anndata.io.write_elem(file, "trial", value)
    except Exception:  # anndata raises many types for what it cannot store
        return False
    return True


def _storable_table(table: pd.DataFrame, where: str, changes: list[str]) -> pd.DataFrame:
    """With plain strings, which every version of anndata reads."""
    index = table.index
    if isinstance(index.dtype, pd.StringDtype):
        index = index.astype(object)
    names = _storable_names(table.columns, where, changes)
    columns = {
        name: _storable_column(values)
        for name, (_, values) in zip(names, table.items(), strict=True)
    }
    if not isinstance(index.name, str) or "/" in index.name or index.name in columns:
        index = index.rename(None)
    return pd.DataFrame(columns, index, copy=False)


def _storable_column(values: pd.Series) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(values)  # given a Series of codes, pandas hashes all spots' names
        if labels.categories.dtype.kind in "biuf":
            return labels
        if (names := labels.categories.astype(str).astype(object)).is_unique:
            return pd.Categorical.from_codes(labels.codes, names, labels.ordered)
    elif values.dtype.kind in "biufc":
        return values.array
    values = values.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float"):
        return pd.array(values, "boolean") if kind == "boolean" else values.astype(float).array
    if kind != "string":
        values = values.astype(str).astype(object).where(values.notna())
    if values.isna().any() or values.iloc[:10_000].duplicated().any():
        return pd.Categorical(values)
    return values.to_numpy()

"""Several sections as one AnnData."""

import warnings
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import examples
from ...get._places import slides_of, spots_by_section
from .._sections import as_text, original_barcodes
from .platforms import name_parts
from .reading import Reading, part_of, record_source, sections_in


def section_names(paths: list[Path]) -> list[str]:
    """Each path's last telling part, with as many of those before it as make the names differ."""
    parts = [name_parts(path) for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(reversed(own[:depth])) for own in parts]
        if len(set(names)) == len(names):
            return names
    return [f"{own[0]}_{number}" for number, own in enumerate(parts, 1)]


def join(readings: dict[str, Reading], facts: pd.DataFrame) -> AnnData:
    """Row i of `facts` describes all spots of section i."""
    tables = [reading.adata for reading in readings.values()]
    genes = _all_genes(readings)
    layers = [n for n in tables[0].layers if n and all(n in table.layers for table in tables)]
    arrays = _shared_arrays(readings)
    as_sparse = any(sparse.issparse(table.X) for table in tables)
    parts = []
    slides: dict[str, Any] = {}
    sections: dict[str, Reading] = {}
    panels: dict[str, pd.Index] = {}
    for name, reading in readings.items():
        table = reading.adata
        if table.X is None:
            raise ValueError(f"Section {name!r} has no `X`. Put its counts there.")
        parts.append(
            AnnData(
                sparse.csr_matrix(table.X) if as_sparse else table.X,
                obs=_labelled(table, name),
                var=table.var[[]],
                obsm={key: np.asarray(table.obsm[key]) for key in arrays},
                layers={key: table.layers[key] for key in layers},
            )
        )
        own = {name: reading.slide} if reading.slide else slides_of(table)
        inner = {f"{name}_{section}": section for section in sections_in(table)}
        if inner:
            slides |= {f"{name}_{section}": slide for section, slide in own.items()}
        elif len(own) == 1:
            slides[name] = next(iter(own.values()))
        for section, before in (inner or {name: next(iter(spots_by_section(table, None)))}).items():
            if section in sections:
                raise ValueError(f"Two sections would be called {section!r}. Rename one.")
            sections[section], panels[section] = part_of(reading, before), _panel(table, before)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Observation names are not unique")
        adata = anndata.concat(parts, join="outer", fill_value=0)
    adata.obs_names_make_unique()
    adata.var = genes.loc[adata.var_names]
    adata.obs["section"] = _in_order(adata.obs["section"])
    if "in_tissue" in adata.obs and adata.obs["in_tissue"].isna().any():
        adata.obs["in_tissue"] = adata.obs["in_tissue"].astype(float).fillna(1).astype(np.int8)
    rows = np.repeat(np.arange(len(parts)), [part.n_obs for part in parts])
    for column, values in facts.items():
        is_number = pd.api.types.is_numeric_dtype(values)
        adata.obs[column] = (values.to_numpy() if is_number else _in_order(values))[rows]
    if slides:
        adata.uns["spatial"] = slides
    record_panels(adata, sections, panels)
    record_source(adata, sections)
    return adata


def _panel(table: AnnData, section: str) -> pd.Index:
    """A file that was joined before knows which of its genes each section measured."""
    measured = table.varm.get("measured")
    if isinstance(measured, pd.DataFrame) and section in measured:
        return table.var_names[measured[section].to_numpy(bool)]
    return table.var_names


def record_panels(
    adata: AnnData, sections: dict[str, Reading], panels: dict[str, pd.Index]
) -> None:
    measured = pd.DataFrame(
        {name: adata.var_names.isin(panel) for name, panel in panels.items()}, adata.var_names
    )
    # A gene that one of these lacks was looked for there, and not found.
    for name in (whole := [name for name, each in sections.items() if not each.lists_panel]):
        measured[name] = measured[whole].any(axis=1)
    adata.varm["measured"] = measured
    if (n_shared := measured.all(axis=1).sum()) < adata.n_vars:
        next(iter(sections.values())).warn(
            f"Only {n_shared:,} of the {adata.n_vars:,} features were measured in every section. "
            "The others are zero where they were not measured, as `varm['measured']` records."
        )


def _in_order(values: pd.Series) -> pd.Categorical:
    return pd.Categorical(values, list(values.dropna().unique()))


def _labelled(table: AnnData, name: str) -> pd.DataFrame:
    obs = table.obs.copy()
    if "barcode" not in obs:
        barcodes = original_barcodes(table, np.arange(table.n_obs), "", as_text(table.obs_names))
        obs["barcode"] = barcodes.to_numpy(zero_copy_only=False)
    # A file that is a cohort itself keeps its sections apart.
    obs["section"] = f"{name}_" + obs["section"].astype(str) if sections_in(table) else name
    return obs.set_axis(obs.index.astype(str).rename(None) + f"_{name}")


def _shared_arrays(readings: dict[str, Reading]) -> list[str]:
    """The entries of `obsm` that all sections have, at one width."""
    widths = {
        name: {key: value.shape[1:] for key, value in reading.adata.obsm.items()}
        for name, reading in readings.items()
    }
    if len({own.get("spatial") for own in widths.values()}) > 1:
        found = (f"{name}: {own.get('spatial', ['none'])[0]}" for name, own in widths.items())
        raise ValueError(
            f"The sections differ in their number of coordinates ({', '.join(found)}). Give each "
            "the same columns in `obsm['spatial']`."
        )
    first, *others = widths.values()
    tables = [reading.adata for reading in readings.values()]
    return [
        key
        for key, width in first.items()
        if all(other.get(key) == width for other in others)
        and not any(sparse.issparse(table.obsm[key]) for table in tables)
    ]


def _all_genes(readings: dict[str, Reading]) -> pd.DataFrame:
    """Every section's genes, with the text columns of `var` on which the sections agree."""
    for reading in readings.values():
        reading.adata.var_names_make_unique()
    (first_name, first), *others = readings.items()
    for name, reading in others:
        if not reading.adata.var_names.isin(first.adata.var_names).any():
            raise ValueError(
                f"Sections {first_name!r} and {name!r} share no gene: one has "
                f"{examples(first.adata.var_names[:2])} and the other "
                f"{examples(reading.adata.var_names[:2])}. Name the genes in the same way."
            )
    tables = [reading.adata.var for reading in readings.values()]
    text = pd.concat(
        [var.select_dtypes(exclude=["number", "bool"]).astype(object) for var in tables]
    )
    by_gene = text.groupby(level=0, sort=False)
    agreed = [n for n in text if n == "feature_types" or by_gene[n].nunique().max() <= 1]
    return by_gene.first()[agreed] if agreed else pd.DataFrame(index=text.index.unique())

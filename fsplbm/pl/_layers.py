"""What a map shows: a value for each spot, its colours, and what explains them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array

from .._adata import colours, gather
from .._adata.markers import markers_if_readable, markers_of
from .._adata.stored import Stored
from .._matrix import read_columns
from .._model.result import NOVEL
from .._model.settings import optional_integer
from .._types import Array
from ._canvas import MISSING, Legend, top_genes

_SPOTS_FOR_QUANTILES = 200_000
_MARKERS = 2


@dataclass(frozen=True)
class Layer:
    """Numbers with a colour scale, or else positions in a legend, with -1 for none."""

    title: str
    values: Array
    legend: Legend | ScalarMappable

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.legend, ScalarMappable)

    @property
    def legend_inches(self) -> tuple[float, float]:
        return self.legend.inches if isinstance(self.legend, Legend) else (0.6, 0.0)

    def rgba(self, values: Array) -> Array:
        if isinstance(self.legend, Legend):
            return to_rgba_array([*self.legend.colours, MISSING])[values]
        rgba = self.legend.to_rgba(values)
        rgba[~np.isfinite(values)] = to_rgba_array(MISSING)
        return rgba


def module_layers(
    stored: Stored, numbers: list[int], n_genes: int, cmap: str, gene_symbols: str | None
) -> list[Layer]:
    genes, names = top_genes(stored, n_genes, gene_symbols), stored.module_names
    return [
        _numbers(
            f"module {names[number]}\n{genes.get(names[number], '')}".strip(),
            stored.scores[:, number],
            cmap,
        )
        for number in numbers
    ]


def with_markers(stored: Stored, count: int | None, gene_symbols: str | None) -> dict[str, str]:
    """Legend entries, by domain name. Unless a `count` is given, they must be cheap and safe."""
    names, count = stored.domain_names, optional_integer(count, "n_markers", 0)
    wanted = [name for name in names if names.count(name) == 1 and (count or name.isdigit())]
    if count is None and wanted and stored.adata.n_obs == stored.record["n_spots"]:
        found = markers_if_readable(stored, only_in_memory=True)
    else:
        found = markers_of(stored) if count else None
    if found is None:
        return {}
    genes = gather.gene_names(stored.adata, gene_symbols)
    best = {name: genes[found.best(names.index(name), count or _MARKERS)] for name in wanted}
    return {name: f"{name}: {', '.join(own)}" for name, own in best.items() if len(own)}


def colour_by(
    stored: Stored,
    name: str,
    cmap: str = "viridis",
    layer: str | None = None,
    gene_symbols: str | None = None,
    domain_labels: dict[str, str] | None = None,
) -> Layer:
    adata, slots = stored.adata, stored.slots
    column = {"domain": slots.domain, "confidence": slots.confidence}.get(name, name)
    if name in ("novel", "novelty") and name not in adata.obs and slots.novelty in adata.obs:
        return _novelty(stored, name, cmap)
    if column not in adata.obs:
        matches = np.flatnonzero(gather.gene_names(adata, gene_symbols) == name)
        if not len(matches) and layer is None and adata.raw is not None:
            in_raw = np.flatnonzero(adata.raw.var.get(gene_symbols, adata.raw.var_names) == name)
            if len(in_raw) == 1:
                return _numbers(name, read_columns(adata.raw.X, in_raw)[:, 0], cmap)
        if len(matches) != 1:
            raise ValueError(
                f"`color={name!r}` is not a column of `obs`, and names {len(matches)} genes. Check "
                "the spelling and `gene_symbols`, and that the gene names are unique."
            )
        return _numbers(name, read_columns(gather.matrix_of(adata, layer), matches)[:, 0], cmap)
    values = gather.column(adata, "obs", column, "color")
    if column == slots.confidence:
        return _numbers(name, values.to_numpy(), cmap, tails=0)
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return _numbers(name, values.to_numpy(np.float64, na_value=np.nan), cmap)
    known = colours.of(adata, column, order=stored.domain_names if column == slots.domain else None)
    codes = pd.Categorical(values).codes
    labels = (domain_labels or {}) if column == slots.domain else {}
    entries = [(labels.get(category, category), colour) for category, colour in known.items()]
    entries += [("NA", MISSING)] if (codes < 0).any() else []
    return Layer(name, codes, Legend(entries))


def _novelty(stored: Stored, name: str, cmap: str) -> Layer:
    if (novel := stored.novel) is None:
        raise ValueError(
            "The reference of this prediction could not judge novelty. Fit it again with "
            "`fsplbm.tl.coclust` in the default flavor, and predict again."
        )
    values = gather.column(stored.adata, "obs", stored.slots.novelty, "color").to_numpy()
    if name == "novelty":  # on one scale, or a familiar section would look alarming
        return Layer(name, values, ScalarMappable(Normalize(0, 2 * NOVEL), cmap))
    legend = Legend([("familiar", "#9ecae1"), ("novel", "#d62728")])
    return Layer(name, np.where(np.isnan(values), -1, novel), legend)


def quantiles(values: Array, levels: list[float]) -> Array:
    """Of the finite values, from an even sample of them if they are many; NaN without any."""
    sample = values[:: max(1, len(values) // _SPOTS_FOR_QUANTILES)]
    if not np.isfinite(sample).any():
        sample = values
    known = sample[np.isfinite(sample)]
    return np.quantile(known, levels) if len(known) else np.full(len(levels), np.nan)


def _numbers(title: str, values: Array, cmap: str, tails: float = 0.005) -> Layer:
    low, high = quantiles(values, [tails, 1 - tails])
    if np.isnan(low):
        low, high = 0, 1
    elif low == high:
        known = values[np.isfinite(values)]
        low, high = min(known.min(), high - 1e-3), known.max()
    return Layer(str(title), values, ScalarMappable(Normalize(low, high), cmap))

"""Maps of the tissue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.lines import Line2D

from .._adata import colours, gather
from .._adata.slots import Stored
from .._matrix import read_columns
from .._types import Array
from ._canvas import MISSING, add_colorbar, as_list, finish, open_result, panels, plain, top_genes
from ._tissue import Section, find_sections

_LEGEND_ROWS = 16


@dataclass(frozen=True)
class Layer:
    """One thing to map: a colour for each spot, and what explains the colours."""

    title: str
    rgba: Array
    legend: dict[str, Any] | ScalarMappable

    def draw(self, ax: Axes, section: Section, size: float, *, explain: bool = True) -> None:
        section.draw(ax, self.rgba, size)
        ax.set_title(
            f"{plain(section.name)}: {self.title}" if section.name else self.title, size=10
        )
        if not explain:
            return
        if isinstance(self.legend, ScalarMappable):
            add_colorbar(self.legend, ax)
            return
        ax.legend(
            [Line2D([], [], ls="", marker="o", color=colour) for colour in self.legend.values()],
            map(plain, self.legend),
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=-(-len(self.legend) // _LEGEND_ROWS),
            frameon=False,
            fontsize=8,
            handletextpad=0.1,
            columnspacing=0.4,
            borderaxespad=0,
            labelspacing=0.35,
        )

    @property
    def legend_inches(self) -> float:
        if isinstance(self.legend, ScalarMappable):
            return 0.6
        longest = max(map(len, self.legend), default=0)
        return -(-len(self.legend) // _LEGEND_ROWS) * (0.45 + 0.07 * longest) + 0.1


def spatial(
    adata: Any,
    color: str | Sequence[str] = "domain",
    *,
    image: bool | str = True,
    size: float = 1.0,
    alpha: float = 1.0,
    cmap: str = "viridis",
    layer: str | None = None,
    gene_symbols: str | None = None,
    library_id: Any = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    ncols: int = 3,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Map the domains, their confidence, an annotation or a gene; one panel for each section.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    color
        ``"domain"``, ``"confidence"``, a column of ``obs``, a gene, or a list of these. A gene
        that was filtered out is read from ``raw``.
    image
        Whether to draw the H&E image in ``uns["spatial"]``, if there is one, or which of them.
    size, alpha
        The spots' diameter relative to the default, and their opacity.
    cmap
        The colour map for numbers.
    layer, gene_symbols
        Where a gene's values are, and the column of ``var`` that names it.
    library_id
        The section or sections to draw; by default all.
    library_key, spatial_key
        As in :func:`fsplbm.tl.coclust`; by default those of the fit.
    ncols
        The most panels in a row.
    key, table_key
        The `key_added` and `table_key` of the fit.
    ax
        The axes to draw on, one for each panel.
    show
        Whether to show the figure. By default it is shown unless `ax` is given.

    Returns
    -------
    The axes, or a list of them for several panels, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    sections = sections_of(adata, stored, image, library_id, library_key, spatial_key)
    layers = [colour_by(stored, name, cmap, layer, gene_symbols) for name in as_list(color)]
    for each in layers:
        each.rgba[:, 3] *= alpha
    return finish(_draw_grid(layers, sections, ax, ncols, size, 3.6), ax, show)


def modules(
    adata: Any,
    modules: Any = None,
    *,
    n_genes: int = 2,
    image: bool | str = False,
    size: float = 1.0,
    cmap: str = "magma",
    gene_symbols: str | None = None,
    library_id: Any = None,
    spatial_key: str | None = None,
    ncols: int = 5,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Map each module's score over the tissue.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    modules
        The module or modules to draw; by default all.
    n_genes
        How many of its top genes each title names.
    image, size, cmap, gene_symbols, library_id, spatial_key, ncols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, or a list of them for several panels, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    sections = sections_of(adata, stored, image, library_id, None, spatial_key)
    wanted = stored.module_names if modules is None else as_list(modules)
    layers = module_layers(stored, wanted, n_genes, cmap, gene_symbols)
    return finish(_draw_grid(layers, sections, ax, ncols, size, 2.2), ax, show)


def sections_of(
    container: Any,
    stored: Stored,
    image: bool | str,
    library_id: Any = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
) -> list[Section]:
    return find_sections(
        container,
        stored.adata,
        spatial_key=spatial_key or stored.params["spatial_key"],
        library_key=library_key or stored.params.get("library_key"),
        library_id=None if library_id is None else as_list(library_id),
        image=image,
    )


def module_layers(
    stored: Stored, wanted: list[Any], n_genes: int, cmap: str, gene_symbols: str | None
) -> list[Layer]:
    genes = top_genes(stored, n_genes, gene_symbols)
    return [
        _numbers(
            f"module {plain(name)}\n{genes.get(str(name), '')}".strip(),
            stored.scores[:, stored.module_number(name)],
            cmap,
        )
        for name in wanted
    ]


def colour_by(
    stored: Stored,
    name: str,
    cmap: str = "viridis",
    layer: str | None = None,
    gene_symbols: str | None = None,
) -> Layer:
    adata, slots = stored.adata, stored.slots
    column = {"domain": slots.domain, "confidence": slots.confidence}.get(name, name)
    if column not in adata.obs:
        matches = np.flatnonzero(gather.gene_names(adata, gene_symbols) == name)
        if not len(matches) and layer is None and adata.raw is not None:
            in_raw = np.flatnonzero(adata.raw.var.get(gene_symbols, adata.raw.var_names) == name)
            if len(in_raw) == 1:
                return _numbers(plain(name), read_columns(adata.raw.X, in_raw)[:, 0], cmap)
        if len(matches) != 1:
            raise ValueError(
                f"`color={name!r}` is not a column of `obs`, and names {len(matches)} genes. Check "
                "the spelling and `gene_symbols`, and that the gene names are unique."
            )
        values = read_columns(gather.matrix_of(adata, layer), matches)[:, 0]
        return _numbers(plain(name), values, cmap)
    values = gather.column(adata, "obs", column, "color")
    if column == slots.confidence:
        return _numbers(name, values.to_numpy(), cmap, tails=0)
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return _numbers(plain(name), values.to_numpy(np.float64, na_value=np.nan), cmap)
    legend = colours.of(
        adata, column, order=stored.domain_names if column == slots.domain else None
    )
    codes = pd.Categorical(values).codes
    rgba = to_rgba_array([*legend.values(), MISSING]).astype(np.float32)[codes]
    return Layer(plain(name), rgba, legend | ({"NA": MISSING} if (codes < 0).any() else {}))


def _numbers(title: str, values: Array, cmap: str, tails: float = 0.005) -> Layer:
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [tails, 1 - tails]) if len(known) else (0, 1)
    if low == high:
        low, high = min(known.min(), high - 1e-3), known.max()
    scale = ScalarMappable(Normalize(low, high), cmap)
    rgba = scale.to_rgba(values).astype(np.float32)
    rgba[~np.isfinite(values)] = to_rgba_array(MISSING)
    return Layer(title, rgba, scale)


def _draw_grid(
    layers: list[Layer], sections: list[Section], ax: Any, ncols: int, size: float, inches: float
) -> list[Axes]:
    if not layers:
        raise ValueError("There is nothing to draw: the list is empty.")
    if len(sections) > 1 and len(layers) > 1:  # whole rows, so that sections line up
        ncols = len(sections) * max(1, ncols // len(sections))
    shape = np.sqrt(np.median([section.aspect for section in sections]))
    width = inches * shape + max(each.legend_inches for each in layers)
    axes = panels(ax, len(layers) * len(sections), (width, inches / shape + 0.45), ncols)
    pairs = ((each, section) for each in layers for section in sections)
    for panel, (each, section) in zip(axes, pairs, strict=True):
        each.draw(panel, section, size, explain=section is sections[-1])
    return axes

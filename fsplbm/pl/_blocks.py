"""The block structure: the matrix in block order, and its means."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize, to_rgba_array

from .._adata import gather
from .._adata.slots import Stored
from .._matrix import read_columns
from .._model.settings import integer
from .._types import Array
from ._canvas import (
    add_colorbar,
    domain_colours,
    finish,
    module_colours,
    module_order,
    open_result,
    panels,
    plain,
    score_label,
    top_genes,
)

_MOST_SPOTS_READ = 10_000
_MOST_ROWS = 300
_STRIP = 0.02


def heatmap(
    adata: Any,
    *,
    genes_per_module: int | None = None,
    n_genes: int = 2,
    cmap: str = "RdBu_r",
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the spots × genes matrix, ordered by domain and module.

    Each gene is standardised. Spots of a domain are averaged in small groups when there are more
    than the figure has pixels for, and at most 10,000 are read.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    genes_per_module
        How many of each module's heaviest genes are drawn. By default about 500 in all.
    n_genes
        How many of each module's top genes are named.
    cmap, gene_symbols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    stored.warn_if_edited("The blocks")
    n_modules = stored.record["n_modules"]
    if genes_per_module is None:
        genes_per_module = max(10, 500 // n_modules)
    genes = _heaviest(stored, integer(genes_per_module, "genes_per_module", 1))
    rows = _averaged_rows(stored, np.concatenate(list(genes.values())))
    size = (max(6.5, 2 + 0.36 * n_modules), max(6.0, 2.5 + 0.16 * len(rows)))
    (panel,) = panels(ax, 1, size)

    picture = np.vstack(list(rows.values()))
    reach = np.quantile(np.abs(picture), 0.98) or 1.0
    row_edges = np.cumsum([0, *map(len, rows.values())])
    # A module of a few genes is drawn wider than its share, so that its label has room.
    widths = np.array(list(map(len, genes.values())))
    repeats = np.ceil(widths.max() / 2 / widths).astype(int)
    column_edges = np.cumsum([0, *(widths * repeats)])
    image = panel.imshow(
        np.repeat(picture, np.repeat(repeats, widths), axis=1),
        cmap=cmap,
        norm=Normalize(-reach, reach),
        aspect="auto",
        interpolation="nearest",
        extent=(0, column_edges[-1], row_edges[-1], 0),
    )
    panel.hlines(row_edges[1:-1], 0, column_edges[-1], color="black", lw=0.6)
    panel.vlines(column_edges[1:-1], 0, row_edges[-1], color="black", lw=0.6)
    names = top_genes(stored, n_genes, gene_symbols)
    _label(panel, stored, (list(rows), row_edges), (list(genes), column_edges), names)
    panel.set(ylabel="spots, by domain", xlabel="genes, by module")
    add_colorbar(image, panel, "expression (SD)")
    return finish([panel], ax, show)


def blocks(
    adata: Any,
    *,
    n_genes: int = 2,
    cmap: str = "RdBu_r",
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the mean of each module in each domain.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    n_genes
        How many of each module's top genes are named.
    cmap, gene_symbols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    stored.warn_if_changed("The block means")
    order = module_order(stored)
    means = stored.blocks.means[:, order]
    n_domains, n_modules = means.shape
    (panel,) = panels(ax, 1, (max(4.5, 1.8 + 0.36 * n_modules), max(3.8, 2 + 0.27 * n_domains)))
    centre = 0 if stored.params["flavor"] == "tissue" else means.mean()
    # Differences within the errors must not fill the colour scale.
    norm = CenteredNorm(
        centre, max(np.abs(means - centre).max(), 2 * np.median(stored.blocks.errors))
    )
    image = panel.imshow(
        means, cmap=cmap, norm=norm, aspect="auto", extent=(0, n_modules, n_domains, 0)
    )
    if n_modules <= 24 and n_domains <= 30:
        for (row, column), mean in np.ndenumerate(means):
            dark = np.dot(image.to_rgba(mean)[:3], [0.3, 0.6, 0.1]) < 0.5
            panel.text(
                column + 0.5,
                row + 0.5,
                f"{round(mean, 1) + 0.0:.1f}" if n_modules > 8 else f"{round(mean, 2) + 0.0:.2f}",
                ha="center",
                va="center",
                size=6.5 if n_modules > 8 else 8,
                color="white" if dark else "black",
            )
    domains = list(range(n_domains)), np.arange(n_domains + 1)
    names = top_genes(stored, n_genes, gene_symbols)
    _label(panel, stored, domains, (list(order), np.arange(n_modules + 1)), names)
    panel.set(ylabel="domain", xlabel="module")
    add_colorbar(image, panel, f"mean {score_label(stored)}")
    return finish([panel], ax, show)


def _heaviest(stored: Stored, count: int) -> dict[int, Array]:
    by_weight = np.argsort(-stored.genes.weights, kind="stable")
    modules = stored.genes.modules[by_weight]
    genes = {
        module: members[:count]
        for module in module_order(stored)
        if len(members := by_weight[modules == module])
    }
    if not genes:
        raise ValueError("None of the genes that are left is in a module. Plot the whole object.")
    return genes


def _averaged_rows(stored: Stored, genes: Array) -> dict[int, Array]:
    """Standardised values by domain. Every domain gets enough rows to be seen and labelled."""
    adata, domains = stored.adata, stored.domains
    rng = np.random.default_rng(0)
    chance = np.maximum(_MOST_SPOTS_READ / len(domains), 50 / np.bincount(domains)[domains])
    spots = np.flatnonzero(rng.random(len(domains)) < chance)
    as_fitted = stored.params["flavor"] == "tissue" and stored.record["values"] in (
        "counts",
        "unlogged",
    )
    matrix = gather.matrix_of(adata, stored.params.get("layer"))
    values = read_columns(matrix, genes, spots, log_counts=as_fitted)
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)
    rows = {}
    for domain in np.unique(domains):
        own = values[domains[spots] == domain]
        height = max(round(_MOST_ROWS * np.mean(domains == domain)), _MOST_ROWS // 35)
        width = max(1, len(own) // height)  # equal groups, or noise would differ from row to row
        starts = np.linspace(0, len(own) - width, height).round().astype(int)
        rows[domain] = own[starts[:, None] + np.arange(width)].mean(axis=1)
    return rows


def _label(
    ax: Axes,
    stored: Stored,
    domains: tuple[list[int], Array],
    modules: tuple[list[int], Array],
    genes: dict[str, str],
) -> None:
    """Colour strips and names along both axes, given the clusters drawn and their edges."""
    (rows, row_edges), (columns, column_edges) = domains, modules
    width, height = column_edges[-1], row_edges[-1]
    left, below = _STRIP * width, 1.5 * _STRIP * height
    fills = to_rgba_array(domain_colours(stored))[rows]
    ax.barh(row_edges[:-1], left, np.diff(row_edges), -left, align="edge", color=fills)
    fills = to_rgba_array(module_colours(stored))[columns]
    ax.bar(column_edges[:-1], below, np.diff(column_edges), height, align="edge", color=fills)
    names = [stored.module_names[column] for column in columns]
    # Labels lie flat, one gene a line, where every module has room for that.
    upright = bool(genes) and np.diff(column_edges).min() < width / 7
    labels = [
        f"{genes.get(name, '')}  {plain(name)}"
        if upright
        else "\n".join([plain(name), *genes.get(name, "").split(", ")]).strip()
        for name in names
    ]
    ax.set_yticks(
        (row_edges[1:] + row_edges[:-1]) / 2, [plain(stored.domain_names[row]) for row in rows]
    )
    ax.set_xticks((column_edges[1:] + column_edges[:-1]) / 2, labels, rotation=90 * upright)
    ax.tick_params(length=0, labelsize=8)
    ax.set(xlim=(-left, width), ylim=(height + below, 0))
    ax.spines[:].set_visible(False)
    ax.grid(visible=False)

"""The block structure: the matrix in block order, and its means."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize, to_rgba_array
from matplotlib.patches import Rectangle

from .._adata import gather
from .._adata.stored import Stored
from .._matrix import read_columns
from .._model.contrasts import standardised_means
from .._model.settings import integer
from .._types import Array
from ._canvas import (
    MISSING,
    add_colorbar,
    domain_colours,
    finish,
    module_colours,
    module_order,
    open_result,
    panels,
    require_modules,
    score_label,
    top_genes,
)
from ._text import plain, widest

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
    require_modules(stored)
    stored.warn_if_edited("The blocks")
    n_modules = stored.record["n_modules"]
    if genes_per_module is None:
        genes_per_module = max(10, 500 // n_modules)
    genes = _heaviest(stored, integer(genes_per_module, "genes_per_module", 1))
    rows = _averaged_rows(stored, np.concatenate(list(genes.values())))
    names = top_genes(stored, n_genes, gene_symbols)
    left, below = label_inches(stored, names)
    size = (max(6.3, 1.8 + 0.36 * n_modules) + left, max(5.0, 1.5 + 0.16 * len(rows)) + below)
    (panel,) = panels(ax, 1, size)

    picture = np.vstack(list(rows.values()))
    reach = np.quantile(np.abs(np.nan_to_num(picture)), 0.98) or 1.0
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
    panel.set_facecolor(MISSING)
    label_blocks(panel, stored, (list(rows), row_edges), (list(genes), column_edges), names)
    panel.set(ylabel="spots, by domain", xlabel="genes, by module")
    add_colorbar(image, panel, "expression (SD)")
    return finish([panel], ax, show)


def blocks(
    adata: Any,
    *,
    scale: Literal["effect_size", "mean"] | None = None,
    n_genes: int = 2,
    cmap: str = "RdBu_r",
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how active each module is in each domain.

    Modules with a ``note`` in :func:`fsplbm.get.modules` come last, and are paler.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    scale
        The column of :func:`fsplbm.get.blocks` to draw. The default is the effect size, by which
        modules can be compared, and the mean for the paper flavor.
    n_genes
        How many of each module's top genes are named.
    cmap, gene_symbols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    if scale not in (None, "effect_size", "mean"):
        raise ValueError(f"`scale` must be 'effect_size' or 'mean', not {scale!r}.")
    stored = open_result(adata, key, table_key)
    require_modules(stored)
    stored.warn_if_changed("The block means")
    order = module_order(stored)
    means, norm, label = _on_scale(stored, scale)
    means = means[:, order]
    n_domains, n_modules = means.shape
    (panel,) = panels(ax, 1, blocks_size(stored, n_genes, gene_symbols))
    image = panel.imshow(
        means, cmap=cmap, norm=norm, aspect="auto", extent=(0, n_modules, n_domains, 0)
    )
    if n_modules <= 36 and n_domains <= 30:
        for (row, column), mean in np.ma.ndenumerate(np.ma.masked_invalid(means)):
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
    if n_doubted := sum(map(bool, stored.module_notes)):
        corner = n_modules - n_doubted, 0
        panel.add_artist(Rectangle(corner, n_doubted, n_domains, fc="white", alpha=0.6, zorder=4))
    domains = list(range(n_domains)), np.arange(n_domains + 1)
    names = top_genes(stored, n_genes, gene_symbols)
    label_blocks(panel, stored, domains, (list(order), np.arange(n_modules + 1)), names)
    panel.set(ylabel="domain", xlabel="module")
    add_colorbar(image, panel, label)
    return finish([panel], ax, show)


def _on_scale(stored: Stored, scale: str | None) -> tuple[Array, CenteredNorm, str]:
    """The blocks' values, their colour scale and its label."""
    is_tissue = stored.params["flavor"] == "tissue"
    if scale == "effect_size" or (scale is None and is_tissue):
        effects = standardised_means(stored.blocks)
        reach = max(np.abs(np.nan_to_num(effects)).max(), 1)
        return effects, CenteredNorm(0, reach), "effect size"
    means = stored.blocks.means
    centre = 0 if is_tissue else float(np.nanmean(means))
    # Differences within the errors must not fill the colour scale, nor one module pale the rest.
    reaches = np.abs(np.nan_to_num(means - centre)).max(axis=0)
    reach = min(reaches.max(), 4 * np.median(reaches))
    norm = CenteredNorm(centre, max(reach, 2 * np.nanmedian(stored.blocks.errors)))
    return means, norm, f"mean {score_label(stored)}"


def blocks_size(stored: Stored, n_genes: int, gene_symbols: str | None) -> tuple[float, float]:
    """Inches for a domains × modules table with its labels."""
    left, below = label_inches(stored, top_genes(stored, n_genes, gene_symbols))
    n_domains, n_modules = stored.record["n_domains"], stored.record["n_modules"]
    return max(4.3, 1.6 + 0.36 * n_modules) + left, max(2.8, 0.9 + 0.27 * n_domains) + below


def label_inches(stored: Stored, genes: dict[str, str]) -> tuple[float, float]:
    """The room for the domains' names, and for the modules' if they stand upright."""
    upright = (f"{genes.get(name, '')}  {name}" for name in stored.module_names)
    return widest(stored.domain_names, 8), widest(upright, 8)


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
    sizes = np.bincount(domains + 1)[1:]
    if not sizes.any():
        raise ValueError("None of the spots that are left is in a domain. Plot the whole object.")
    chance = np.maximum(_MOST_SPOTS_READ / sizes.sum(), 50 / np.maximum(sizes, 1))
    spots = np.flatnonzero(rng.random(len(domains)) < np.append(chance, 0)[domains])
    as_fitted = stored.params["flavor"] == "tissue" and stored.record["values"] in (
        "counts",
        "normalised",
        "unlogged",  # as format 1 calls them
    )
    matrix = gather.matrix_of(adata, stored.params.get("layer"))
    values = np.ma.masked_invalid(read_columns(matrix, genes, spots, log_counts=as_fitted))
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)
    rows = {}
    for domain in np.flatnonzero(sizes).tolist():
        own = values[domains[spots] == domain]
        height = max(round(_MOST_ROWS * sizes[domain] / sizes.sum()), _MOST_ROWS // 35)
        width = max(1, len(own) // height)  # equal groups, or noise would differ from row to row
        starts = np.linspace(0, len(own) - width, height).round().astype(int)
        rows[domain] = own[starts[:, None] + np.arange(width)].mean(axis=1).filled(np.nan)
    return rows


def label_blocks(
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
    labels = ["\n".join([name, *genes.get(name, "").split(", ")]).strip() for name in names]
    inches = ax.get_window_extent().width / ax.figure.dpi - widest(stored.domain_names, 8)
    upright = widest(labels, 8) > 0.85 * inches * np.diff(column_edges).min() / width
    if upright:
        labels = [f"{genes.get(name, '')}  {name}".strip() for name in names]
    ax.set_yticks(
        (row_edges[1:] + row_edges[:-1]) / 2, [plain(stored.domain_names[row]) for row in rows]
    )
    ax.set_xticks(
        (column_edges[1:] + column_edges[:-1]) / 2, map(plain, labels), rotation=90 * upright
    )
    ax.tick_params(length=0, labelsize=8)
    ax.set(xlim=(-left, width), ylim=(height + below, 0))
    ax.spines[:].set_visible(False)
    ax.grid(visible=False)

"""The dot plot of the domains' markers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, to_rgba_array
from matplotlib.lines import Line2D

from .._adata import gather
from .._adata.markers import markers_of
from .._model.settings import integer
from ._canvas import as_list, domain_colours, finish, open_result, panels
from ._text import plain, widest

_LARGEST_DOT = 130  # square points
_COLUMN, _ROW = 0.19, 0.26  # inches


def markers(
    adata: Any,
    domains: Any = None,
    *,
    n_genes: int = 3,
    cmap: str = "RdBu_r",
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each domain's best markers in all the domains, as dots.

    A dot's colour is the gene's fold change over all other spots, and its area is the share of
    the domain's spots that have the gene. A gene that marks several domains is drawn once.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    domains
        The domain or domains whose markers are drawn; by default all.
    n_genes
        How many of each domain's markers, in the order of :func:`fsplbm.get.markers`.
    cmap, gene_symbols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    n_genes = integer(n_genes, "n_genes", 1)
    stored = open_result(adata, key, table_key)
    names, n_rows = gather.gene_names(stored.adata, gene_symbols), stored.record["n_domains"]
    wanted = range(n_rows) if domains is None else list(map(stored.domain_number, as_list(domains)))
    stored.warn_if_edited("The markers")
    found = markers_of(stored)
    owners: dict[int, int] = {}
    for domain in wanted:
        for gene in found.best(domain, n_genes):
            if gene not in owners or found.scores[domain, gene] > found.scores[owners[gene], gene]:
                owners.pop(gene, None)
                owners[gene] = domain
    if not owners:
        raise ValueError(
            "No gene is clearly higher in these domains than in the rest, so there is nothing to "
            "draw. Markers need at least two domains."
        )
    genes, groups = list(owners), np.array(list(owners.values()))
    width = max(_COLUMN * len(genes), 1.2) + widest(stored.domain_names, 8) + 1.8
    height = max(_ROW * n_rows, 2.2) + widest(names[genes], 8) + 0.4
    (panel,) = panels(ax, 1, (width, height))

    colours, label = found.log2_fold_changes[:, genes], "log₂ fold change"
    if np.isnan(colours).all():  # scaled values have none
        colours, label = found.scores[:, genes], "score"
    reach = max(float(np.quantile(colours[groups, np.arange(len(genes))], 0.8)), 0.1)
    shares = found.shares_in[:, genes]
    # In shallow data even a marker is in few spots.
    largest = max(np.ceil(10 * shares.max()) / 10, 0.1)
    rows, columns = np.indices(shares.shape)
    dots = panel.scatter(
        columns,
        rows,
        s=_LARGEST_DOT * shares / largest,
        c=colours,
        cmap=cmap,
        norm=CenteredNorm(0, reach),
        edgecolors="black",
        linewidths=0.3,
    )
    fills = to_rgba_array(domain_colours(stored))
    panel.barh(range(n_rows), 0.4, 1, -1, color=fills)
    panel.bar(range(len(genes)), 0.3, 1, n_rows - 0.5, color=fills[groups])
    panel.vlines(np.flatnonzero(np.diff(groups)) + 0.5, -0.5, n_rows - 0.5, color="0.85", lw=0.6)
    panel.set_xticks(range(len(genes)), map(plain, names[genes]), rotation=90, style="italic")
    panel.set_yticks(range(n_rows), map(plain, stored.domain_names))
    panel.set(xlim=(-1, len(genes) - 0.5), ylim=(n_rows - 0.2, -0.5), ylabel="domain")
    panel.tick_params(length=0, labelsize=8)
    panel.spines[:].set_visible(False)
    panel.grid(visible=False)
    _explain(panel, dots, label, largest, max(_COLUMN * len(genes), 1.2))
    return finish([panel], ax, show)


def _explain(panel: Axes, dots: Any, label: str, largest: float, inches: float) -> None:
    place = (1 + 0.25 / inches, 0.55, 0.1 / inches, 0.42)
    bar = panel.figure.colorbar(dots, cax=panel.inset_axes(place), extend="both")
    bar.set_label(label, size=8)
    bar.ax.tick_params(labelsize=7)
    parts = (0.2, 0.5, 1)
    style: dict[str, Any] = {"ls": "", "marker": "o", "color": "grey"}
    panel.legend(
        [Line2D([], [], ms=(_LARGEST_DOT * part) ** 0.5, **style) for part in parts],
        [f"{largest * part:.0%}" for part in parts],
        title="of spots",
        loc="upper left",
        bbox_to_anchor=(1, 0.48),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
        labelspacing=0.7,
    )

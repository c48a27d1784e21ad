"""The genes' changes between conditions, against the evidence for them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from .._cohort.design import contrast_names
from .._model.settings import integer
from ..get._gene_comparison import WHOLE_TISSUE
from ._canvas import Legend, finish, note, open_result, panels
from ._comparison import numbers_of
from ._text import counted, plain, widest, wrapped

_COLOURS = {
    "specific": "#d55e00",
    "shared": "#0072b2",
    "abundance": "#009e73",
    "unclear": "#333333",
}
_MEANINGS = {
    "specific": "special to a domain",
    "shared": "shared by the domains",
    "abundance": "from the mix of domains",
    "unclear": "scope unclear",
}
_PANEL = (3.1, 2.8)
_MOST_PANELS = 60
_FONT = 7


def volcano(
    adata: Any,
    domain: Any = None,
    *,
    contrast: Any = None,
    n_genes: int = 8,
    max_p_adjusted: float = 0.05,
    ncols: int = 4,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Any = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw each gene's fold change against its p-value, in a panel for each domain and contrast.

    Discoveries are coloured by their scope in :func:`fsplbm.get.gene_comparison`. Where there are
    no p-values, the panel says why.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.compare_genes`.
    domain
        The domain or domains to draw, or ``"whole tissue"``; by default all of these.
    contrast
        The contrast or contrasts to draw, such as ``"treated vs control"``; by default all.
    n_genes
        How many of the most significant discoveries are named in each panel.
    max_p_adjusted
        Genes with an adjusted p-value up to this are discoveries.
    ncols
        The number of panels in a row.
    gene_symbols, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    tests = get.gene_comparison(stored.adata, gene_symbols=gene_symbols, key=key)
    n_genes, ncols = integer(n_genes, "n_genes", 0), integer(ncols, "ncols", 1)
    regions = list(dict.fromkeys([WHOLE_TISSUE, *stored.domain_names]))
    contrasts = list(contrast_names(stored.gene_comparison).values())
    pairs = [
        (contrasts[first], regions[second])
        for first in numbers_of(contrast, contrasts, "contrast")
        for second in numbers_of(domain, regions, "domain")
    ]
    if len(pairs) > _MOST_PANELS:
        raise ValueError(f"That would be {len(pairs)} panels. Choose a `domain` or a `contrast`.")
    axes = draw_volcanoes(tests, pairs, n_genes, max_p_adjusted, ncols, ax)
    return finish(axes, ax, show)


def draw_volcanoes(
    tests: pd.DataFrame,
    pairs: list[tuple[str, str]],
    n_genes: int,
    level: float,
    ncols: int,
    ax: Any = None,
) -> list[Axes]:
    """A panel for each pair of a contrast and a domain, all on the same scales."""
    groups = tests.groupby(["contrast", "domain"])
    parts = [groups.get_group(pair).assign(height=_heights) for pair in pairs]
    shown = pd.concat(parts).dropna(subset="p_value")
    reach = 1.1 * max([1.0, *shown["log2_fold_change"].abs().nlargest(1)])
    top = 1.12 * max([4.0, *shown["height"].nlargest(1)])
    scopes = set(shown.loc[shown["p_adjusted"] <= level, "scope"].replace("", "unclear"))
    legend = Legend([(_MEANINGS[name], _COLOURS[name]) for name in _COLOURS if name in scopes])
    ncols = min(ncols, len(pairs))
    width = _PANEL[0] + (legend.inches[0] / ncols if scopes else 0)
    axes = panels(ax, len(pairs), (width, _PANEL[1]), ncols)
    for panel, part, (contrast, domain) in zip(axes, parts, pairs, strict=True):
        title = domain if domain == WHOLE_TISSUE else f"domain {domain}"
        tested = part.dropna(subset="p_value")
        found = tested[tested["p_adjusted"] <= level]
        if tested.empty:
            notes = part.loc[part["log2_fold_change"].notna(), "note"]
            reason = (notes if len(notes) else part["note"]).mode()[0]
            note(panel, wrapped(f"{contrast}: no p-values; {reason}", _PANEL[0] - 0.6, 10))
        else:
            title += f"\n{len(found):,} of {counted(len(tested), 'gene')} at adjusted p ≤ {level:g}"
            panel.set(xlim=(-reach, reach), ylim=(0, top))
            _draw_genes(panel, tested.drop(found.index), found, contrast)
            _name_genes(panel, found.head(n_genes), reach, top)
        panel.set_title(wrapped(title, _PANEL[0] - 0.4, 8), size=8)
    if scopes:
        legend.draw(axes[ncols - 1], "upper left")
    return axes


def _heights(tests: pd.DataFrame) -> pd.Series:
    return -np.log10(tests["p_value"].clip(lower=1e-300))


def _draw_genes(ax: Axes, others: pd.DataFrame, found: pd.DataFrame, contrast: str) -> None:
    colours = [_COLOURS[scope or "unclear"] for scope in found["scope"]]
    ax.axvline(0, color="0.85", lw=0.8, zorder=0)
    ax.scatter(others["log2_fold_change"], others["height"], 4, "0.75", lw=0, rasterized=True)
    ax.scatter(found["log2_fold_change"], found["height"], 11, colours, lw=0, rasterized=True)
    ax.set_xlabel(wrapped(f"log₂ fold change, {contrast}", _PANEL[0] - 0.4, 8), size=8)
    ax.set_ylabel("−log₁₀ p", size=8)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(visible=False)


def _name_genes(ax: Axes, found: pd.DataFrame, reach: float, top: float) -> None:
    """Names stand beside their side's genes, each below the last, joined to its dot by a line."""
    line, per_inch = top * 1.3 * _FONT / 72 / (_PANEL[1] - 1), 2 * reach / (_PANEL[0] - 0.6)
    for sign in (-1, 1):
        side = found[sign * found["log2_fold_change"] > 0]
        if side.empty:
            continue
        changes, room = side["log2_fold_change"].abs(), widest(map(plain, side["gene"]), _FONT)
        outside = changes.max() + (room + 0.15) * per_inch < reach
        x = changes.max() + 0.15 * per_inch if outside else changes.min() - 0.15 * per_inch
        y = top
        for rank, gene in enumerate(side.itertuples()):
            y = max(min(gene.height, y - line), (len(side) - rank) * line)
            ax.annotate(
                plain(gene.gene),
                (gene.log2_fold_change, gene.height),
                (sign * x, y),
                size=_FONT,
                ha="left" if outside == (sign > 0) else "right",
                va="center",
                arrowprops={
                    "arrowstyle": "-",
                    "lw": 0.4,
                    "color": "0.5",
                    "shrinkA": 0,
                    "relpos": (float(outside != (sign > 0)), 0.5),
                },
            ).set_in_layout(False)

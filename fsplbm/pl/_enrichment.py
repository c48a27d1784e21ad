"""The dot plot of enriched gene sets."""

import re
import textwrap
from itertools import compress
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import get
from ._canvas import as_list, finish, open_result, panels, require_modules
from ._text import plain, widest


def enrichment(
    adata: Any,
    modules: Any = None,
    *,
    of: Literal["modules", "domains"] | None = None,
    n_terms: int = 3,
    max_p_adjusted: float = 0.05,
    cmap: str = "viridis_r",
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the best gene sets of modules or domains: colour is significance, and size is overlap.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.enrich`.
    modules
        The modules to draw, or the domains; by default all that have a significant set, but for
        modules with a ``note`` in :func:`fsplbm.get.modules`.
    of
        As in :func:`fsplbm.get.enrichment`.
    n_terms
        How many sets to take from each.
    max_p_adjusted
        Sets with a larger corrected p-value get no dot.
    cmap, key, table_key, ax, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    if of != "domains" and "domain_enrichment" not in stored.record:
        require_modules(stored)
    table = get.enrichment(stored.adata, of=of, max_p_adjusted=max_p_adjusted, key=key)
    kind = "domain" if "domain" in table else "module"
    if modules is not None:
        number_of = stored.domain_number if kind == "domain" else stored.module_number
        known = stored.domain_names if kind == "domain" else stored.module_names
        table = table[table[kind].isin([known[number_of(name)] for name in as_list(modules)])]
    elif kind == "module":
        doubted = table[kind].isin(list(compress(stored.module_names, stored.module_notes)))
        table = table if doubted.all() else table[~doubted]
    if table.empty:
        raise ValueError(
            f"No gene set has a corrected p-value of {max_p_adjusted} or less. Raise "
            "`max_p_adjusted`, or test other gene sets."
        )
    terms = list(table.groupby(kind, sort=False).head(n_terms)["term"].unique())
    names = list(table[kind].unique())
    table = table[table["term"].isin(terms)]
    labels = [plain(_short(term)) for term in terms]
    width = 2.2 + 0.064 * max(map(len, labels)) + 0.3 * max(len(names), 4)
    upright = widest(names, 8) > 0.28
    height = max(3.2, 0.9 + 0.21 * len(terms)) + upright * widest(names, 8)
    (panel,) = panels(ax, 1, (width, height))

    largest = int(table["overlap"].max())
    dots = panel.scatter(
        table[kind].map(names.index),
        table["term"].map(terms.index),
        s=_area(table["overlap"], largest),
        c=-np.log10(np.maximum(table["p_adjusted"], 1e-300)),
        cmap=cmap,
        edgecolors="black",
        linewidths=0.3,
        zorder=3,
    )
    panel.set_xticks(range(len(names)), map(plain, names), size=8, rotation=90 * upright)
    panel.set_yticks(range(len(terms)), labels, size=8)
    panel.set(xlim=(-0.6, len(names) - 0.4), ylim=(len(terms) - 0.3, -0.7), xlabel=kind)
    panel.grid(color="0.92")
    bar = panel.figure.colorbar(
        dots, cax=panel.inset_axes((1.06, 0.62, 0.4 / max(len(names), 6), 0.33))
    )
    bar.set_label("−log₁₀ adjusted p", size=8)
    bar.ax.tick_params(labelsize=7)
    sizes = sorted({max(1, largest // 6), max(1, largest // 2), largest})
    panel.legend(
        [
            Line2D([], [], ls="", marker="o", color="grey", ms=_area(n, largest) ** 0.5)
            for n in sizes
        ],
        map(str, sizes),
        title="genes",
        loc="upper left",
        bbox_to_anchor=(1.01, 0.55),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
        labelspacing=0.9,
    )
    return finish([panel], ax, show)


def _area(overlap: Any, largest: int) -> Any:
    return 12 + 130 * overlap / largest


def _short(term: str) -> str:
    term = re.sub(r"\s*\(GO:\d+\)$", "", term)
    return textwrap.shorten(term, 70, placeholder="…") if " " in term else term[:70]

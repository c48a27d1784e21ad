"""Whether the samples and batches of a cohort share their domains."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from .. import get
from ._canvas import MISSING, domain_colours, finish, open_result
from ._text import plain, tallest, widest, wrapped

_MOST_NAMED = 60  # rows
_ROW, _TALLEST = 0.19, 11.0  # inches


def spread(
    adata: Any,
    sample_key: str | None = None,
    *,
    key: str = "fsplbm",
    table_key: str | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Draw :func:`fsplbm.get.spread`: each domain's share of each sample, batch by batch.

    A shared domain is a column that is filled from top to bottom, under a bar that nears the dashed
    line. The bars on the right are the batches' corrections.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with one result of :func:`fsplbm.tl.coclust` for all the samples.
    sample_key
        As in :func:`fsplbm.get.spread`.
    key, table_key, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown: the shares, the bars above, and any corrections.
    """
    stored = open_result(adata, key, table_key)
    table = get.spread(stored.adata, sample_key, key=key)
    domains = table.drop_duplicates("domain")
    rows = table[table["domain"] == domains["domain"].iloc[0]]
    counts = table["n_spots"].to_numpy().reshape(len(domains), len(rows)).T
    starts = np.flatnonzero(rows["batch"] != rows["batch"].shift())
    edges = np.append(starts, len(rows))
    places, labels = _row_labels(rows, edges)
    names = [plain(name) for name in domains["domain"]]
    below, corrected = widest(names, 8), bool(rows["correction"].notna().any())
    width = max(0.32 * len(names), 2.6)
    height = np.clip(max(_ROW, tallest(labels, 8)) * len(rows), 1.2, _TALLEST)
    size = widest(labels, 8) + width + 1.6 + 1.3 * corrected, height + 1.9 + below * (below > 0.3)
    figure = plt.figure(figsize=size, layout="constrained")
    widths = [width, *[1.2] * corrected, 0.15]
    grid = figure.add_gridspec(2, len(widths), height_ratios=[0.9, height], width_ratios=widths)

    main = figure.add_subplot(grid[1, 0])
    image = main.imshow(
        np.ma.masked_equal(counts / counts.sum(axis=1, keepdims=True), 0),
        cmap=plt.get_cmap("Blues").with_extremes(bad=MISSING),
        norm=PowerNorm(0.5, vmin=0),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, len(names) - 0.5, len(rows), 0),
    )
    if len(starts) < min(len(rows), _MOST_NAMED):
        main.hlines(starts[1:], -0.5, len(names) - 0.5, color="0.1", lw=0.8)
    main.set_xticks(range(len(names)), names, rotation=90 * (below > 0.3))
    main.set_yticks(places, labels)
    main.set_xlabel("domain", size=9)
    if len(labels) < len(starts):
        main.set_ylabel(f"{len(labels)} of {len(starts)} named", size=9)
    bar = figure.colorbar(image, cax=figure.add_subplot(grid[1, -1]))
    bar.set_label("share of the sample (grey: none)", size=8)
    bar.ax.tick_params(labelsize=8)

    axes = [main, figure.add_subplot(grid[0, 0], sharex=main)]
    colours = dict(zip(stored.domain_names, domain_colours(stored), strict=True))
    _draw_reach(axes[1], table, domains, [colours.get(n, MISSING) for n in domains["domain"]])
    if corrected:
        axes.append(figure.add_subplot(grid[1, 1], sharey=main))
        sizes = rows["correction"].to_numpy()[starts]
        axes[2].barh((edges[1:] + starts) / 2, sizes, 0.8 * np.diff(edges), color="0.45")
        axes[2].set_xlabel("correction", size=9)
        axes[2].set_xlim(0, None)
        axes[2].tick_params(left=False, labelleft=False)
    for ax in axes:
        ax.tick_params(labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(visible=False)
    return finish(axes, None, show)


def _row_labels(rows: pd.DataFrame, edges: Any) -> tuple[Any, list[str]]:
    """Each row's name, or for many rows the batches', or for many of those some of them."""
    if len(rows) <= _MOST_NAMED:
        pairs = zip(rows["batch"], rows["sample"], strict=True)
        names = [sample if batch in sample else f"{batch}: {sample}" for batch, sample in pairs]
        return np.arange(len(rows)) + 0.5, [wrapped(name, 5.0, 8) for name in names]
    middles = (edges[1:] + edges[:-1]) / 2
    shown = np.unique(middles // (2 * len(rows) / _MOST_NAMED), return_index=True)[1]
    return middles[shown], [wrapped(name, 5.0, 8) for name in rows["batch"].iloc[edges[shown]]]


def _draw_reach(ax: Axes, table: pd.DataFrame, domains: pd.DataFrame, colours: list[Any]) -> None:
    """By the coarser of batches and samples, since that is what a domain must cross."""
    n_batches, n_samples = table["batch"].nunique(), table["sample"].nunique()
    what, count = ("batches", n_batches) if 1 < n_batches < n_samples else ("samples", n_samples)
    ax.bar(range(len(domains)), domains[f"effective_{what}"], color=colours)
    ax.axhline(count, color="0.4", ls="--", lw=0.8)
    ax.set_ylabel(f"effective\n{what}", size=9)
    ax.set_ylim(0, 1.08 * count)
    ax.tick_params(bottom=False, labelbottom=False)

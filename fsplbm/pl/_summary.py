"""One page for the whole result."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ._blocks import blocks
from ._canvas import counted, finish, open_result
from ._diagnostics import draw_criterion
from ._maps import colour_by, module_layers, sections_of

_MOST_SECTIONS = 3
_MODULE_MAPS = 6


def summary(
    adata: Any,
    *,
    annotation: str | None = None,
    image: bool | str = True,
    gene_symbols: str | None = None,
    library_id: Any = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Draw one page: the domains, why that many, the block means, and the clearest modules.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    annotation
        A column of ``obs`` to map beside the domains, in place of their confidence.
    library_id
        The sections whose domains are mapped; by default the first three. The other maps show the
        first of these.
    image, gene_symbols, key, table_key, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    record = stored.record
    sections = sections_of(adata, stored, image, library_id)[:_MOST_SECTIONS]
    domains, beside = colour_by(stored, "domain"), colour_by(stored, annotation or "confidence")
    maps = module_layers(stored, _clearest(stored), 2, "magma", gene_symbols)

    heights = [3.9, max(3.8, 2.1 + 0.22 * record["n_domains"]), 2.3]
    figure = plt.figure(figsize=(13, sum(heights)), layout="constrained")
    modules = stored.genes.modules[stored.genes.modules >= 0]
    figure.suptitle(
        f"{stored.adata.n_obs:,} spots in {counted(len(np.unique(stored.domains)), 'domain')}; "
        f"{len(modules):,} genes in {counted(len(np.unique(modules)), 'module')}"
    )
    top, middle, bottom = figure.subfigures(3, height_ratios=heights, squeeze=False).flat
    upper = list(top.subplots(1, len(sections) + 1, squeeze=False)[0])
    for panel, section in zip(upper, sections, strict=False):
        domains.draw(panel, section, 1.0, explain=section is sections[-1])
    beside.draw(upper[-1], sections[0], 1.0)

    ratios = [1.0] if record["predicted"] else [2.6, 1.0]
    centre = list(middle.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0])
    blocks(stored.adata, gene_symbols=gene_symbols, key=key, ax=centre[0], show=False)
    if not record["predicted"]:
        draw_criterion(centre[1], stored)

    lower = list(bottom.subplots(1, len(maps), squeeze=False)[0])
    bare = sections_of(adata, stored, False, library_id)[0]
    for panel, layer in zip(lower, maps, strict=True):
        layer.draw(panel, bare, 1.0)
    return finish(upper + centre + lower, None, show)


def _clearest(stored: Any) -> list[str]:
    """The modules that differ most between domains, first one for each domain."""
    fitted = stored.blocks
    contrast = (fitted.means - fitted.means.mean(axis=0)) / np.sqrt(fitted.variances.mean(axis=0))
    by_strength = np.argsort(-contrast.max(axis=0))
    leaders = np.unique(contrast.argmax(axis=0)[by_strength], return_index=True)[1]
    chosen = dict.fromkeys([*by_strength[np.sort(leaders)], *by_strength])
    return [stored.module_names[module] for module in list(chosen)[:_MODULE_MAPS]]

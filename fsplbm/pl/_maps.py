"""Maps of the tissue."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._model.settings import optional_integer
from ._canvas import as_list, finish, open_result, panels, require_modules
from ._gallery import Gallery, explain, most_active, title_of
from ._layers import Layer, colour_by, module_layers, with_markers
from ._text import tallest
from ._tissue import Section, sections_of

_FEW_SECTIONS = 3  # with more, each layer gets a gallery
_MOST_MODULE_MAPS = 100


def spatial(
    adata: Any,
    color: str | Sequence[str] = "domain",
    *,
    n_markers: int | None = None,
    image: bool | str = True,
    size: float = 1.0,
    alpha: float = 1.0,
    cmap: str = "viridis",
    layer: str | None = None,
    gene_symbols: str | None = None,
    library_id: Any = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    ncols: int | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Map the domains, their confidence, an annotation or a gene; one panel for each section.

    The sections share their colours, but each is scaled to fill its panel.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    color
        ``"domain"``, ``"confidence"``, a column of ``obs``, a gene, or a list of these. A gene
        that was filtered out is read from ``raw``. After :func:`fsplbm.tl.predict`, also
        ``"novel"`` and ``"novelty"``.
    n_markers
        How many of each domain's markers the legend gives. By default two for a domain that has
        only a number, if the values are in memory and no spot was taken away since the fit.
    image
        Whether to draw the H&E image in ``uns["spatial"]``, if there is one, or which of them.
    size, alpha
        The spots' diameter relative to the default, and their opacity. Over an image the spots
        close up, so that their colours are the legend's; lower either to see the tissue.
    cmap
        The colour map for numbers.
    layer, gene_symbols
        Where a gene's values are, and the column of ``var`` that names it.
    library_id
        The section or sections to draw; by default all.
    library_key, spatial_key
        As in :func:`fsplbm.tl.coclust`; by default those of the fit.
    ncols
        The most panels in a row; by default chosen from their number.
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
    names = as_list(color)
    maps_domains = "domain" in names or stored.slots.domain in names
    labels = with_markers(stored, n_markers, gene_symbols) if maps_domains else {}
    layers = [colour_by(stored, name, cmap, layer, gene_symbols, labels) for name in names]
    return finish(_draw(layers, sections, ax, ncols, (3.6, 3), size, alpha), ax, show)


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
    ncols: int | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Map each module's score over the tissue.

    If over six sections would make over 100 maps, each module is drawn on the section where it is
    most active, and the figure says so. Name `modules` or `library_id` to see the rest.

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
    require_modules(stored)
    sections = sections_of(adata, stored, image, library_id, None, spatial_key)
    wanted = stored.module_names if modules is None else as_list(modules)
    numbers = list(range(len(wanted)) if modules is None else map(stored.module_number, wanted))
    layers = module_layers(stored, numbers, n_genes, cmap, gene_symbols)
    too_many = len(sections) > 6 and len(layers) * len(sections) > _MOST_MODULE_MAPS
    if too_many and modules is None and library_id is None and ax is None:
        pairs = [(layer, most_active(layer, sections), True) for layer in layers]
        axes = _draw_grid(pairs, None, optional_integer(ncols, "ncols", 1) or 5, 2.2, size, 1.0)
        axes[0].figure.suptitle(
            f"Each module where it is most active,\nof {len(sections)} sections", size=11
        )
        return finish(axes, ax, show)
    return finish(_draw(layers, sections, ax, ncols, (2.2, 5), size, 1.0), ax, show)


def _draw(
    layers: list[Layer],
    sections: list[Section],
    ax: Any,
    ncols: int | None,
    usual: tuple[float, int],
    size: float,
    alpha: float,
) -> list[Axes]:
    """`usual` is a panel's side in inches and the panels in a row, for a few sections."""
    if not layers:
        raise ValueError("There is nothing to draw: the list is empty.")
    ncols, inches = optional_integer(ncols, "ncols", 1), usual[0]
    if len(sections) <= _FEW_SECTIONS or ax is not None:
        ncols = ncols or usual[1]
        if len(layers) > 1:  # whole rows, so that sections line up
            ncols = len(sections) * max(1, ncols // len(sections))
        pairs = [(each, part, part is sections[-1]) for each in layers for part in sections]
        return _draw_grid(pairs, ax, ncols, inches, size, alpha)
    columns = min(ncols or 6, len(sections))
    width = max(min(inches * columns, 13.0), 1.3 * columns)
    galleries = [Gallery(each, sections, each.title, width, ncols) for each in layers]
    heights = [gallery.height for gallery in galleries]
    figure = plt.figure(
        figsize=(width + max(each.legend_inches[0] for each in layers), sum(heights)), layout="none"
    )
    parts = figure.subfigures(len(layers), height_ratios=heights, squeeze=False).flat
    drawn = zip(galleries, parts, strict=True)
    return [panel for gallery, part in drawn for panel in gallery.draw(part, size, alpha)]


def _draw_grid(
    pairs: list[tuple[Layer, Section, bool]],
    ax: Any,
    ncols: int,
    inches: float,
    size: float,
    alpha: float,
) -> list[Axes]:
    """A panel for each layer and section, with a legend where the pair's flag is set."""
    shape = np.sqrt(np.median([section.aspect for _, section, _ in pairs]))
    legend = np.max([layer.legend_inches for layer, _, _ in pairs], axis=0)
    font = 10 if inches > 3 else 9
    titles = [title_of(layer, section, inches * shape, font) for layer, section, _ in pairs]
    columns = min(ncols, len(pairs))
    width = inches * shape + 0.1 + legend[0] * np.mean([flag for _, _, flag in pairs[:columns]])
    height = max(inches / shape, legend[1]) + tallest(titles, font) + 0.25
    axes = panels(ax, len(pairs), (width, height), ncols)
    for panel, (layer, section, explained), title in zip(axes, pairs, titles, strict=True):
        section.draw(panel, layer, size, alpha)
        if ax is not None:
            room = panel.get_window_extent().width / panel.figure.dpi
            title = title_of(layer, section, max(room, 1.2), font)
        panel.set_title(title, size=font)
        if explained:
            if ax is None and not layer.is_numeric:  # or the layout underrates a wide legend
                panel.set_anchor("E")
            explain(layer, panel)
    return axes

"""One page for the whole result."""

from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._adata.stored import Stored
from .._model.contrasts import standardised_means
from ._blocks import blocks, blocks_size
from ._canvas import NO_MODULES, finish, open_result
from ._diagnostics import draw_borders, draw_criterion, has_borders
from ._gallery import Gallery, explain, most_active, title_of
from ._layers import Layer, colour_by, module_layers, with_markers
from ._text import counted, tallest, widest
from ._tissue import Section, sections_of

_MOST_SECTIONS = 24
_MOST_WITH_CONFIDENCE = 6
_MODULE_MAPS = 6


def summary(
    adata: Any,
    *,
    annotation: str | None = None,
    n_markers: int | None = None,
    image: bool | str = True,
    gene_symbols: str | None = None,
    library_id: Any = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Draw one page: the domains, why that many, the blocks, and the clearest modules.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    annotation
        A column of ``obs`` to map beside the domains, in place of their confidence, which is
        mapped for up to six sections.
    library_id
        The sections whose domains are mapped; by default all, or 24 that between them show every
        domain. Each module is mapped on the section where it is most active.
    n_markers, image, gene_symbols, key, table_key, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown.
    """
    stored = open_result(adata, key, table_key)
    axes = draw_summary(adata, stored, annotation, n_markers, image, gene_symbols, library_id)
    return finish(axes, None, show)


def draw_summary(
    adata: Any,
    stored: Stored,
    annotation: str | None = None,
    n_markers: int | None = None,
    image: bool | str = True,
    gene_symbols: str | None = None,
    library_id: Any = None,
) -> list[Axes]:
    """For the export too, whose `stored` has found the markers already."""
    record, key = stored.record, stored.slots.key
    sections = sections_of(adata, stored, image, library_id)
    shown = sections if library_id is not None else _representative(sections, stored)
    labels = with_markers(stored, n_markers, gene_symbols)
    layers = [colour_by(stored, "domain", domain_labels=labels)]
    if annotation or len(shown) <= _MOST_WITH_CONFIDENCE:
        layers.append(colour_by(stored, annotation or "confidence"))
    legends = np.array([layer.legend_inches for layer in layers])
    diagnostics = [] if record["predicted"] else [draw_criterion]
    diagnostics += [draw_borders] if has_borders(stored) else []
    table = blocks_size(stored, 2, gene_symbols) if record["n_modules"] else (0, 3.4)
    widths = [table[0]] * bool(record["n_modules"]) + [3.7] * len(diagnostics)
    if has_borders(stored):
        names = widest(stored.domain_names, 8)
        widths[-1], table = 3.0 + names, (table[0], max(table[1], 2.8 + names))
    width = max(13, 9 + legends[:, 0].sum(), sum(widths))

    tops: list[_Row | Gallery]
    if len(shown) <= 2:
        room = (width - legends[:, 0].sum()) / (2 * len(shown)) - 0.2
        tops = [_Row([(layer, section) for layer in layers for section in shown], room, 3.4)]
    else:
        of_all = f", in {len(shown)} of {len(sections)} sections (fsplbm.pl.spatial maps them all)"
        which = of_all if len(shown) < len(sections) else ""
        room = width - legends[:, 0].max()
        tops = [Gallery(layer, shown, layer.title + which, room) for layer in layers]
    pairs = [
        (layer, replace(most_active(layer, sections), image=None))
        for layer in module_layers(stored, _clearest(stored), 2, "magma", gene_symbols)
    ]
    heading = "each module on the section where it is most active" if len(sections) > 1 else ""
    bottom = _Row(pairs, width / max(len(pairs), 1) - 0.7, 1.8, heading)

    heights = [0.4, *(top.height for top in tops), table[1], bottom.height]
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    title, *upper, middle, lower = figure.subfigures(
        len(heights), height_ratios=heights, squeeze=False
    ).flat
    title.text(0.5, 0.5, _headline(stored), ha="center", va="center", size=12)
    axes = [panel for top, part in zip(tops, upper, strict=True) for panel in top.draw(part)]
    if widths:
        centre = list(middle.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
        if record["n_modules"]:
            blocks(stored.adata, gene_symbols=gene_symbols, key=key, ax=centre[0], show=False)
        for draw, panel in zip(diagnostics, centre[len(widths) - len(diagnostics) :], strict=True):
            draw(panel, stored)
        axes += centre
    if pairs:
        axes += bottom.draw(lower)
    else:
        lower.text(0.5, 0.5, f"{NO_MODULES}.", ha="center", va="center", color="0.35")
    return axes


class _Row:
    """Maps side by side, each `room` inches wide, with a legend after the last of each layer."""

    def __init__(
        self, pairs: list[tuple[Layer, Section]], room: float, inches: float, heading: str = ""
    ) -> None:
        self.pairs, self.heading = pairs, heading
        self.font = 10 if inches > 3 else 8
        self.titles = [title_of(layer, section, room, self.font) for layer, section in pairs]
        maps = max(
            (max(min(inches, room / part.aspect), each.legend_inches[1]) for each, part in pairs),
            default=0,
        )
        self.height = maps + tallest(self.titles, self.font) + 0.3 + 0.25 * bool(heading)

    def draw(self, figure: Any) -> list[Axes]:
        if self.heading:
            figure.suptitle(self.heading, size=11, x=0.01, ha="left")
        axes = list(figure.subplots(1, len(self.pairs), squeeze=False)[0])
        following = [layer for layer, _ in self.pairs[1:]]
        for panel, (layer, section), title, after in zip(
            axes, self.pairs, self.titles, [*following, None], strict=True
        ):
            section.draw(panel, layer)
            panel.set_title(title, size=self.font)
            if after is not layer:
                explain(layer, panel)
        return axes


def _headline(stored: Stored) -> str:
    sizes = np.bincount(stored.domains + 1)
    modules = stored.genes.modules[stored.genes.modules >= 0]
    spots = f"{sizes[1:].sum():,} spots in {counted(int((sizes[1:] > 0).sum()), 'domain')}"
    genes = f"{len(modules):,} genes in {counted(len(np.unique(modules)), 'module')}"
    return f"{spots}{f', and {sizes[0]:,} in none' if sizes[0] else ''}; {genes}"


def _representative(sections: list[Section], stored: Stored) -> list[Section]:
    """The section with most of each domain, and others evenly spread, in their own order."""
    if len(sections) <= _MOST_SECTIONS:
        return sections
    count = stored.record["n_domains"] + 1
    sizes = np.array([np.bincount(stored.domains[s.spots] + 1, minlength=count) for s in sections])
    chosen = set(sizes[:, 1:].argmax(axis=0))
    others = [number for number in range(len(sections)) if number not in chosen]
    spread = np.linspace(0, len(others) - 1, max(_MOST_SECTIONS - len(chosen), 0)).astype(int)
    return [sections[number] for number in sorted(chosen | {others[i] for i in spread})]


def _clearest(stored: Stored) -> list[int]:
    """The programmes that differ most between domains, first one for each domain."""
    contrast = np.nan_to_num(standardised_means(stored.blocks))
    by_strength = np.argsort(-contrast.max(axis=0))
    sound = np.array([not stored.module_notes[module] for module in by_strength], bool)
    by_strength = by_strength[sound] if sound.any() else by_strength
    leaders = np.unique(contrast.argmax(axis=0)[by_strength], return_index=True)[1]
    return list(dict.fromkeys([*by_strength[np.sort(leaders)], *by_strength]))[:_MODULE_MAPS]

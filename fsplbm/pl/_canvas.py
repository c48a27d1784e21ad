"""What all plots share: axes, showing, and the colours and order of domains and modules."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import get
from .._adata import colours, gather
from .._adata.stored import Stored
from .._model.contrasts import standardised_means
from .._types import Array
from ._text import tallest, widest, wrapped

MISSING = "#d3d3d3"
NO_MODULES = "This result has no gene module"
_LEGEND_LINES = 18


class Legend:
    """Names and their colours, to the right of an axes."""

    def __init__(self, entries: Sequence[tuple[str, Any]]) -> None:
        self.labels = [wrapped(name, 2.0, 8) for name, _ in entries]
        self.colours = [colour for _, colour in entries]

    @cached_property
    def _columns(self) -> list[Array]:
        lines = sum(label.count("\n") + 1 for label in self.labels)
        count = min(-(-lines // _LEGEND_LINES), len(self.labels), 4)
        return np.array_split(np.array(self.labels, object), max(count, 1))

    @property
    def inches(self) -> tuple[float, float]:
        width = sum(0.3 + widest(column, 8) for column in self._columns)
        heights = [sum(tallest([label], 8) + 0.04 for label in column) for column in self._columns]
        return width + 0.2, max(heights) + 0.1

    def draw(self, ax: Axes, loc: Any = "center left") -> None:
        ax.legend(
            [Line2D([], [], ls="", marker="o", color=colour) for colour in self.colours],
            self.labels,
            loc=loc,
            bbox_to_anchor=(1, 0.5 if loc == "center left" else 1),
            ncols=len(self._columns),
            frameon=False,
            fontsize=8,
            handletextpad=0.1,
            columnspacing=0.4,
            borderaxespad=0,
            labelspacing=0.35,
        )


def open_result(adata: Any, key: str, table_key: str | None) -> Stored:
    return Stored(gather.table_of(adata, table_key), key)


def panels(ax: Any, count: int, size: tuple[float, float], ncols: int = 1) -> list[Axes]:
    """The user's axes, or a new figure with `count` panels of `size` inches each."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) != count:
            raise ValueError(
                f"This plot has {count} panels but `ax` holds {len(given)}. Pass {count} axes, "
                "choose fewer panels, or leave `ax` out."
            )
        return given
    ncols = max(1, min(ncols, count))
    nrows = -(-count // ncols)
    figure = plt.figure(figsize=(size[0] * ncols, size[1] * nrows), layout="constrained")
    return [figure.add_subplot(nrows, ncols, index + 1) for index in range(count)]


def note(ax: Axes, text: str) -> None:
    """Words in place of a panel that has nothing to draw."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35")
    ax.set_axis_off()


def require_modules(stored: Stored) -> None:
    if not stored.record["n_modules"]:
        raise ValueError(
            f"{NO_MODULES}, so there is nothing to draw. `fsplbm.pl.spatial` and "
            "`fsplbm.pl.summary` show the domains."
        )


def finish(axes: Sequence[Axes], ax: Any, show: bool | None) -> Any:
    """Show the figure, or else return its one axes or the list of them."""
    if show is None:
        from scanpy import settings

        show = ax is None and settings.autoshow
    if show:
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else list(axes)


def as_list(value: Any) -> list[Any]:
    return [value] if np.ndim(value) == 0 else list(value)


def domain_colours(stored: Stored) -> list[Any]:
    """By domain number."""
    known = colours.of(stored.adata, stored.slots.domain, order=stored.domain_names)
    return [known.get(name, MISSING) for name in stored.domain_names]


def module_colours(stored: Stored) -> list[Any]:
    known = colours.of(stored.adata, stored.slots.module, "var", stored.module_names)
    return [known.get(name, MISSING) for name in stored.module_names]


def module_order(stored: Stored) -> Array:
    """Modules by the domain where they peak, so that the active blocks form a staircase.

    Those that are no programme come last.
    """
    effects = np.nan_to_num(standardised_means(stored.blocks))
    doubted = list(map(bool, stored.module_notes))
    return np.lexsort((-effects.max(axis=0), effects.argmax(axis=0), doubted))


def top_genes(stored: Stored, count: int, gene_symbols: str | None) -> dict[str, str]:
    """Each module's heaviest genes as one line of text, by module name, with any doubt of it."""
    if count == 0 or not stored.record["n_modules"]:
        return {}
    genes = get.module_genes(
        stored.adata, n_genes=count, gene_symbols=gene_symbols, key=stored.slots.key
    )
    notes = dict(zip(stored.module_names, stored.module_notes, strict=True))
    return {
        name: ", ".join(part["gene"]) + (f" ({notes[name]})" if notes[name] else "")
        for name, part in genes.groupby("module")
    }


def score_label(stored: Stored) -> str:
    return "score (SD)" if stored.params["flavor"] == "tissue" else "expression"


def add_colorbar(artist: Any, ax: Axes, label: str = "", *, left: float = 1.03) -> None:
    """A bar that belongs to `ax`, so it fits whatever layout the user has."""
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((left, 0.2, 0.03, 0.6)))
    bar.ax.tick_params(labelsize=7, length=2, pad=1)
    bar.outline.set_linewidth(0.4)  # type: ignore[operator]
    bar.set_label(label, fontsize=8)

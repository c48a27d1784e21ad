"""What all plots share: axes, showing, and the colours and order of domains and modules."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adata import colours, gather
from .._adata.slots import Stored
from .._types import Array

MISSING = "#d3d3d3"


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
    """Modules by the domain where they peak, so that the active blocks form a staircase."""
    means = stored.blocks.means - stored.blocks.means.mean(axis=0)
    return np.lexsort((-means.max(axis=0), means.argmax(axis=0)))


def top_genes(stored: Stored, count: int, gene_symbols: str | None) -> dict[str, str]:
    """Each module's heaviest genes as one line of text, by module name."""
    if count == 0:
        return {}
    genes = get.module_genes(
        stored.adata, n_genes=count, gene_symbols=gene_symbols, key=stored.slots.key
    )
    return {name: plain(", ".join(part["gene"])) for name, part in genes.groupby("module")}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def score_label(stored: Stored) -> str:
    return "score (SD)" if stored.params["flavor"] == "tissue" else "expression"


def add_colorbar(artist: Any, ax: Axes, label: str = "", *, left: float = 1.03) -> None:
    """A bar that belongs to `ax`, so it fits whatever layout the user has."""
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((left, 0.2, 0.03, 0.6)))
    bar.ax.tick_params(labelsize=7, length=2, pad=1)
    bar.outline.set_linewidth(0.4)  # type: ignore[operator]
    bar.set_label(label, fontsize=8)

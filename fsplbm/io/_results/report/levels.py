"""The slider's stops: the result, and the other numbers of domains on the stored path."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from scipy.optimize import linear_sum_assignment

from ...._adata.colours import scanpy_palettes
from ...._types import Array
from ..result import Result

_COLOURS = [to_hex(colour) for palette in scanpy_palettes() for colour in palette]


def levels_of(result: Result, spots: Array) -> tuple[list[dict[str, Any]], Array]:
    """The stops, and each spot's class. Spots of one class are together at every stop."""
    current = result.domains.codes[spots].astype(np.intp)
    path = _stored_path(result).take(spots, axis=0)
    classes = _number_rows([current, *np.ascontiguousarray(path.T)])
    sizes = np.bincount(classes)
    example = np.empty(len(sizes), np.intp)
    example[classes] = np.arange(len(classes))

    present, own = np.unique(current[example], return_inverse=True)
    names = [str(name) for name in result.domains.categories[present]]
    colours = [result.palette[name] for name in names]
    stops = {len(names): _stop(own, names, colours, is_result=True)}
    cuts = [np.unique(column, return_inverse=True)[1] for column in path[example].T]
    by_count = {int(cut.max()) + 1: cut for cut in cuts}
    finer = sorted(count for count in by_count if count > len(names))
    coarser = sorted((count for count in by_count if 1 < count < len(names)), reverse=True)
    for counts in (finer, coarser):
        # A domain keeps its colour from one stop to the next, so that only the change shows.
        before, before_colours = own, colours
        for count in counts:
            # In the order of the result's domains, so that the legend keeps its own.
            nearest = _overlap(by_count[count], own, sizes).argmax(axis=1)
            cut = np.argsort(np.argsort(nearest, kind="stable"))[by_count[count]]
            kept = linear_sum_assignment(_overlap(cut, before, sizes), maximize=True)
            inherited = {new: before_colours[old] for new, old in zip(*kept, strict=True)}
            spare = iter([c for c in _COLOURS if c not in before_colours] + _COLOURS)
            before, before_colours = cut, [inherited.get(k) or next(spare) for k in range(count)]
            described = _names(_overlap(cut, own, sizes), names)
            stops[count] = _stop(cut, described, before_colours, is_result=False)
    return [stops[count] for count in sorted(stops)], classes


def _number_rows(columns: list[Array]) -> Array:
    """Equal rows get one number. Entries start at −1. As many are hashed at once as fit a key."""
    keys, n_keys = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        base = int(column.max()) + 2
        if n_keys * base >= 2**63:
            keys, distinct = pd.factorize(keys)
            n_keys = len(distinct)
        keys *= base
        keys += column
        keys += 1
        n_keys *= base
    return pd.factorize(keys)[0]


def _stored_path(result: Result) -> Array:
    try:
        return result.stored.path.domains.labels
    except ValueError:  # predicted labels have none
        return np.zeros((result.adata.n_obs, 0), np.int8)


def _stop(labels: Array, names: list[str], colours: list[str], is_result: bool) -> dict[str, Any]:
    return {"ofClass": labels.tolist(), "names": names, "colours": colours, "isResult": is_result}


def _overlap(first: Array, second: Array, sizes: Array) -> Array:
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), sizes)
    return table


def _names(overlap: Array, names: list[str]) -> list[str]:
    """Each cluster by the result's domains that it mostly holds, or else that it is a part of."""
    holds = overlap > 0.75 * overlap.sum(axis=0)
    held = overlap > 0.5 * overlap.sum(axis=0)
    described = []
    for row, whole, most in zip(overlap, holds, held, strict=True):
        if whole.any():
            described.append("≈ " + " + ".join(names[k] for k in np.flatnonzero(most)))
        else:
            described.append(f"part of {names[row.argmax()]}")
    return described

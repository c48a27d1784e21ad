"""The markers of a stored result, from the values that the AnnData holds now."""

from functools import partial

import numpy as np
from scipy import sparse

from .._genes.markers import Markers, score_markers
from .._input import group_codes
from .._matrix import Matrix, open_source
from .._matrix.blocks import Block
from .._matrix.expression import Expression, expression_by_group
from .._matrix.recipe import ZeroForMissing
from .._messages import muted
from .._model.partitions import compact
from .._types import Array
from .._workers import start_workers
from . import features, gather
from .counts import SAMPLE, holds, reading_of
from .stored import Stored


def markers_of(stored: Stored) -> Markers:
    """Over all of `var`. Genes outside the fit's mask count too; control probes do not."""
    if stored.markers is None:
        stored.markers = _find_markers(stored)
    return stored.markers


def _find_markers(stored: Stored) -> Markers:
    adata, count = stored.adata, stored.record["n_domains"]
    if not (stored.domains >= 0).any():
        raise ValueError("None of the spots that are left is in a domain. Use the whole object.")
    with muted():  # the fit has named them
        genes = features.choose(adata, stored.genes.analysed, explicit=True)[0]
    panels, measured = _panels(stored)
    groups, measured = (panels * count + stored.domains)[stored.domains >= 0], measured[:, genes]
    with start_workers(None) as workers:
        values = gather.matrix_of(adata, stored.params.get("layer"))
        matrix = Matrix(open_source(values, workers)).among(stored.spots).select(genes)
        matrix = matrix.then(ZeroForMissing())
        sample = matrix.excerpt(*SAMPLE)
        reading = reading_of(stored, sample, workers)
        if reading.steps is None:
            kind = "logs" if reading.kind == "log-normalised" else "scaled"
            sums = expression_by_group(matrix, groups, None)
        else:
            for step in reading.steps:
                sample = step.apply(sample)
            kind, shared = "counts", np.asarray(measured.all(axis=0))
            # A power of two, so that the order of the spots hardly ever changes it.
            typical = 2 ** np.round(np.log2(max(np.median(sample.as_matrix() @ (1.0 * shared)), 1)))
            sums = expression_by_group(matrix.then(*reading.steps), groups, shared, float(typical))

    def by_domain(part: Array) -> Array:
        out = np.zeros((count, adata.n_vars))
        for panel, start in enumerate(range(0, len(part), count)):
            rows = part[start : start + count]
            out[: len(rows), genes] += rows * measured[panel]
        return out

    return score_markers(Expression(*map(by_domain, vars(sums).values())), kind)


def levels_in_groups(stored: Stored, genes: Array, groups: Array) -> Array:
    """Groups × the sorted `genes`, to draw: counts normalised and logged, other values averaged.

    Spots of group −1 are left out. A group lies in one section, and is NaN for a gene that this
    did not measure.
    """
    inside, mask = groups >= 0, np.isin(np.arange(stored.adata.n_vars), genes)
    groups = groups[inside]
    with start_workers(None) as workers:
        values = gather.matrix_of(stored.adata, stored.params.get("layer"))
        matrix = Matrix(open_source(values, workers)).among(inside).then(ZeroForMissing())
        sums = matrix.sums(groups, mask)
        if np.array_equal(sums, np.abs(np.round(sums))):
            totals = matrix.total(partial(_group_totals, count=len(sums)), groups)
            levels = np.log1p(sums * (totals.sum() / len(groups) / np.maximum(totals, 1))[:, None])
        else:
            levels = sums / np.bincount(groups)[:, None]
    panels, measured = _panels(stored)
    panel_of = np.empty(len(levels), np.intp)
    panel_of[groups] = panels[inside]
    return np.where(measured[:, genes][panel_of], levels, np.nan)


def _group_totals(block: Block, groups: Array, *, count: int) -> Array:
    return np.bincount(groups, block.as_matrix().sum(axis=1), count)


def _panels(stored: Stored) -> tuple[Array, Array]:
    """Each spot's panel, and the genes of each panel."""
    adata, measured = stored.adata, stored.measured
    panels = np.zeros(adata.n_obs, np.int32)
    if measured is not None:
        name = stored.params["library_key"]
        column = gather.column(adata, "obs", name, "library_key")
        sections = compact(group_codes(column, adata.n_obs, f"`obs[{name!r}]`"))
        if sections.max() + 1 == len(measured):
            distinct, of_section = np.unique(measured, axis=0, return_inverse=True)
            return of_section.ravel().astype(np.int32)[sections], distinct
    return panels, np.ones((1, adata.n_vars), bool)


def markers_if_readable(stored: Stored, *, only_in_memory: bool = False) -> Markers | None:
    """For what can do without markers: None if the values are gone, or no longer make sense."""
    if not holds(stored, layer := stored.params.get("layer")):
        return None
    values = gather.matrix_of(stored.adata, layer)
    if only_in_memory and not (isinstance(values, np.ndarray) or sparse.issparse(values)):
        return None
    try:
        return markers_of(stored)
    except ValueError:
        return None

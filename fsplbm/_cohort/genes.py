"""Each gene's test in each domain and in the whole tissue."""

from functools import partial

import numpy as np

from .._types import Array
from .._workers import Workers
from . import models
from .bulk import Bulk, Region
from .design import Design, row_space
from .glm import Fits

FEW_COUNTS = "too few counts"
NOT_MEASURED = "a condition did not measure the gene"
NOTES = (
    *("", FEW_COUNTS, NOT_MEASURED, models.TOO_FEW_SPOTS, models.CONFOUNDED),
    *(models.ONE_SAMPLE, models.SATURATED, models.BATCH),
)

_FEWEST_COUNTS = 2  # in the average sample

Tests = dict[str, Array]  # contrasts × genes, or contrasts × regions × genes


def region_tests(design: Design, region: Region, sizes: Array | None = None) -> Tests:
    """Natural log fold changes, with notes as numbers into `NOTES`.

    `sizes` (samples × genes) replace the region's own, and where they are NaN a sample is left out.
    """
    shape = len(design.others), region.counts.shape[1]
    tests = {name: np.full(shape, np.nan) for name in ("effect", *models.INFERENCE)}
    tests |= {"n_samples": np.zeros(shape, np.int32), "note": np.zeros(shape, np.int8)}
    known = np.isfinite(region.counts if sizes is None else region.counts + sizes)
    for rows, genes in _alike_columns(known):
        present = region.present.copy()
        present[present] = rows
        counts = region.counts[np.ix_(rows, genes)].T
        enough = counts.sum(axis=1) >= _FEWEST_COUNTS * max(rows.sum(), 1)
        fits, tested = None, genes[enough]
        for number, condition in enumerate(design.others):
            tests["n_samples"][number, genes], note = models.support(design, present, condition)
            if note == models.TOO_FEW_SPOTS != models.support(design, region.present, condition)[1]:
                note = NOT_MEASURED
            tests["note"][number, genes] = NOTES.index(note)
            if note in (*models.NO_ESTIMATE, NOT_MEASURED):
                continue
            tests["note"][number, genes[~enough]] = NOTES.index(FEW_COUNTS)
            if not len(tested):
                continue
            basis = row_space(design.matrix[present])
            own = region.sizes[rows] if sizes is None else sizes[np.ix_(rows, tested)].T
            fits = fits or Fits.of(
                counts[enough], own, region.bursts[tested], design.matrix[present] @ basis
            )
            effects, errors = fits.test(design.contrast(condition) @ basis)
            tests["effect"][number, tested] = effects
            if not note:
                for name, values in models.inference(effects, errors, fits.df).items():
                    tests[name][number, tested] = values
    return tests


def _alike_columns(known: Array) -> list[tuple[Array, Array]]:
    """The distinct columns, each with where it occurs."""
    if known.all():
        return [(np.ones(len(known), bool), np.arange(known.shape[1]))]
    columns, codes = np.unique(known, axis=1, return_inverse=True)
    return [(rows, np.flatnonzero(codes.ravel() == code)) for code, rows in enumerate(columns.T)]


def gene_tests(design: Design, bulk: Bulk, workers: Workers) -> Tests:
    """The whole tissue is the last region."""
    return stacked(list(workers.map(partial(region_tests, design), (*bulk.domains, bulk.tissue))))


def stacked(parts: list[Tests]) -> Tests:
    return {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}

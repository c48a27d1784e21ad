"""Finding the counts behind a result, summed over groups of spots."""

import numpy as np

from .._input.values import Reading, read_as
from .._matrix import Matrix, open_source
from .._matrix.blocks import Block
from .._matrix.grouped import NotCountsError, Sums, summed_counts
from .._matrix.recipe import Recipe
from .._messages import examples, log
from .._types import Array
from .._workers import Workers
from . import gather
from .stored import Stored

_USUAL_LAYER = "counts"
SAMPLE = (8, 64)  # runs of spots, and their length


def raw_sums(stored: Stored, groups: Array, workers: Workers, layer: str | None = None) -> Sums:
    """From `layer`; by default from the fit's values, or else the usual layer."""
    adata, fitted, kind = stored.adata, stored.params.get("layer"), stored.record.get("values")
    places = [fitted, _USUAL_LAYER] if kind == "counts" else [_USUAL_LAYER, fitted]
    if kind == "normalised":  # rounded multiples would pass for counts
        places.remove(fitted)
    places = [name for name in dict.fromkeys(places) if holds(stored, name)]
    for name in places if layer is None else [layer]:
        try:
            sums = summed_counts(gather.matrix_of(adata, name), groups, _strata(stored), workers)
        except NotCountsError:
            continue
        log.info("Counts: those in %s", _place(name))
        return sums
    name = fitted if layer is None else layer
    cause = "holds values that are not raw counts" if holds(stored, name) else "is missing"
    raise NotCountsError(
        f"{_place(name)} {cause}. This needs whole numbers of molecules, neither normalised nor "
        "logged: name their layer in `layer`. The layers are: "
        f"{examples(name for name in adata.layers if name is not None)}."
    )


def recovered_sums(stored: Stored, groups: Array, workers: Workers) -> Sums | None:
    """As `raw_sums`, or from counts that are recovered as a fit does; None if there are none."""
    try:
        return raw_sums(stored, groups, workers)
    except NotCountsError:
        if not holds(stored, layer := stored.params.get("layer")):
            return None
    values = gather.matrix_of(stored.adata, layer)
    source = open_source(values, workers).following(Recipe(groups >= 0), keep=False)
    steps = reading_of(stored, source.excerpt(*SAMPLE), workers).steps
    return summed_counts(values, groups, _strata(stored), workers, steps) if steps else None


def reading_of(stored: Stored, sample: Block, workers: Workers) -> Reading:
    """How to read the values as they are now: they may have been normalised since the fit."""
    summary = Matrix(open_source(sample.as_matrix(), workers)).summarise()
    stated = stored.params.get("values", "auto")
    return read_as("auto" if stated == "counts" else stated, summary, sample)


def _strata(stored: Stored) -> Array:
    return np.maximum(stored.domains, 0)


def holds(stored: Stored, layer: str | None) -> bool:
    if layer is not None:
        return layer in stored.adata.layers
    try:
        return stored.adata.X is not None
    except KeyError:  # a backed file without values
        return False


def _place(layer: str | None) -> str:
    return "`adata.X`" if layer is None else f"`adata.layers[{layer!r}]`"

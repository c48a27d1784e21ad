"""The checked data of one fit: what kind of values it holds, which genes count, and its graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._graph import Graph
from .._matrix import Matrix, Moments, RowSummary, open_source
from .._messages import log, warn
from .._types import Array
from .._workers import Workers

# log1p of any real count stays far below this.
_LARGEST_LOG_VALUE = 30.0
_DENSE = 0.95  # share of nonzero values


@dataclass(frozen=True)
class Inputs:
    """`matrix` and `moments` cover the genes in `used`: those in the mask that vary."""

    matrix: Matrix
    moments: Moments
    used: Array
    values: str
    n_detected: Array  # nonzero values of each spot
    sections: Array
    graph: Graph

    @property
    def has_ties(self) -> bool:
        """Whether many values are equal, as counts and their zeros are."""
        detected = self.n_detected[self.n_detected > 0].mean()
        return self.values == "counts" or bool(detected < _DENSE * len(self.used))

    @property
    def workers(self) -> Workers:
        return self.matrix.workers


def read_inputs(
    stored: Any,
    graph: Graph,
    *,
    flavor: str,
    mask: Array | None,
    sections: Array,
    library_sizes: Array | None,
) -> Inputs:
    """The matrix on the scale that the model wants, with what the first passes found."""
    whole = Matrix(open_source(stored, graph.workers))
    used = np.ones(whole.n_genes, bool) if mask is None else mask.copy()
    summary = whole.summarise_rows()
    if not np.isfinite(summary.totals).all():  # harmless in a gene that is masked out
        summary = whole.select(used).summarise_rows()
        _require_finite(summary)
    values = _kind_of(summary, whole.n_genes)
    if library_sizes is not None and (values != "counts" or flavor != "tissue"):
        raise ValueError(
            f"Library sizes are used by `flavor='tissue'` on raw counts, but this is "
            f"`flavor={flavor!r}` on {values} values. Leave them out, or pass the counts."
        )
    matrix = whole.select(used)
    if values in ("counts", "unlogged") and flavor == "tissue":
        sizes = summary.totals if library_sizes is None else library_sizes
        filled = sizes > 0
        typical = np.median(sizes[filled]) if filled.any() else 1.0
        matrix = matrix.logged(np.divide(typical, sizes, out=np.zeros(len(sizes)), where=filled))
        log.info("Values: %s; normalised by library size and log-transformed while read", values)
    else:
        log.info("Values: %s; used as they are", values)
    del whole  # frees its converted blocks before the next pass makes new ones

    # The paper's model has no section shifts, so its moments are those of all spots together.
    moments = matrix.moments(sections if flavor == "tissue" else np.zeros_like(sections))
    if not moments.varying.any():
        raise ValueError(
            "No gene varies between the spots of a section, so there is nothing to cluster. Check "
            "the layer, the gene mask and the number of spots."
        )
    if values == "counts" and flavor == "paper":
        warn(
            "The values look like raw counts, and `flavor='paper'` takes them as they are. Run "
            "`sc.pp.normalize_total` and `sc.pp.log1p` first, as the paper does."
        )
    if n_empty := int((summary.n_nonzero == 0).sum()):
        warn(
            f"{n_empty} spots have no expression, so their domains mean little. Remove them with "
            "`sc.pp.filter_cells(adata, min_genes=1)`."
        )
    varying = moments.varying
    used[used] = varying
    moments = Moments(moments.means[:, varying], moments.deviations[varying])
    return Inputs(
        matrix.restrict(varying), moments, used, values, summary.n_nonzero, sections, graph
    )


def warn_if_genes_are_rare(inputs: Inputs) -> None:
    """Selection by dispersion favours rare genes, and drops the abundant ones that mark domains."""
    share = inputs.matrix.summarise_rows().n_nonzero.sum() / inputs.n_detected.sum()
    if inputs.has_ties and share < min(1 / 3, 1.5 * inputs.used.mean()):
        warn(
            f"Only the genes in `var['highly_variable']` are used, and they hold {share:.0%} of "
            "the nonzero values. The tissue flavor weighs genes itself, and is often much more "
            "accurate with all of them: pass `mask_var=None`, or `--all-genes` to the command."
        )


def _require_finite(summary: RowSummary) -> None:
    if n_bad := int((~np.isfinite(summary.totals)).sum()):
        raise ValueError(
            f"{n_bad} spots have NaN or infinite expression values. Remove those spots or genes, "
            "or replace the values; dividing by the total of an empty spot is a common cause."
        )


def _kind_of(summary: RowSummary, n_genes: int) -> str:
    if summary.any_negative:
        return "scaled"
    if summary.all_integer:
        return "counts"
    has_zeros = summary.n_nonzero.mean() < _DENSE * n_genes
    return "unlogged" if has_zeros and summary.largest > _LARGEST_LOG_VALUE else "log-normalised"

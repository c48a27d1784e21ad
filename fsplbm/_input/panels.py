"""Which genes each section measured. An outer join fills the others with zeros or NaN."""

import numpy as np

from .._graph.groups import parts_along
from .._matrix import Matrix, Summary
from .._matrix.recipe import OneForMissing
from .._model.inputs import Space
from .._types import Array

# No molecule where this many were due is beyond chance, even among a million tries.
_DUE = 20
_FAINT = 0.02  # of a gene's highest share in any section
# Fewer gaps are what sex or a transgene leaves, and do little harm if they are taken as zeros.
_FEWEST_GAPS, _GAP_SHARE = 3, 0.01
# A section's most abundant gaps are looked for in the sixteenths of the others.
_TRIED, _HALVINGS, _WIDESPREAD = 20, 4, 0.85


def only_gaps_are_missing(matrix: Matrix, sections: Array, summary: Summary) -> bool:
    """Whether each NaN belongs to a gene that its whole section lacks, and another has."""
    if sections.max() == 0 or np.isinf(summary.gene_totals).any():
        return False
    missing = matrix.then(OneForMissing()).summarise(sections).gene_totals
    return bool(np.all((missing == 0) | (missing == np.bincount(sections)[:, None])))


def measured_genes(
    rule: str, matrix: Matrix, summary: Summary, space: Space, are_counts: bool
) -> Array:
    """Sections × genes. A section with a panel of its own measured only what it detected.

    With the rule "same" no section has one, and with "detected" each. With "lacking", as results
    of format 2 were fitted, one due gene without a count is enough. "auto" needs strong evidence.
    """
    seen = summary.gene_squares > 0
    own_panel = np.full(len(seen), rule != "same")
    if are_counts and rule in ("auto", "lacking") and not seen.all():
        depths = summary.gene_totals.sum(axis=1, keepdims=True)
        shares = np.where(seen, summary.gene_totals / np.maximum(depths, 1e-30), np.inf)
        due = depths * np.where(seen.any(axis=0), shares.min(axis=0), 0)
        lacking = ~seen & (due > _DUE)
        own_panel = lacking.any(axis=1) & seen.any(axis=1)
        if rule == "auto" and own_panel.any():
            own_panel &= _are_gaps(lacking, matrix, summary, space)
    return seen | ~own_panel[:, None] | ~seen.any(axis=0)


def _are_gaps(lacking: Array, matrix: Matrix, summary: Summary, space: Space) -> Array:
    """For each section, whether the genes that it lacks are too many to be switched off.

    Genes that are off mostly leave a stray molecule, so more of them are faint than absent. And
    the markers of a structure that a section lacks are confined to it in the other sections.
    """
    totals = summary.gene_totals
    depths = np.maximum(totals.sum(axis=1, keepdims=True), 1e-30)
    due = depths * (totals / depths).max(axis=0)
    n_faint = ((totals > 0) & (totals < _FAINT * due)).sum(axis=1)
    needed = np.maximum(np.maximum(n_faint, _FEWEST_GAPS), _GAP_SHARE * (due > _DUE).sum(axis=1))
    enough = lacking.sum(axis=1) >= needed
    if not (enough.any() and space.graph.has_edges):
        return enough
    tried = np.zeros(lacking.shape[1], bool)
    for genes in lacking[enough]:
        tried[np.argsort(-totals.sum(axis=0) * genes)[: min(genes.sum(), _TRIED)]] = True
    parts = space.sections
    for _ in range(_HALVINGS):
        parts = parts_along(space.graph, parts, 2)
    found = np.zeros((len(totals) << _HALVINGS, tried.sum()), bool)
    found[: parts.max() + 1] = matrix.select(tried).summarise(parts).gene_squares > 0
    spread = found.reshape(len(totals), 1 << _HALVINGS, -1).mean(axis=1).max(axis=0)
    asked = lacking[:, tried]
    return enough & (asked @ (spread >= _WIDESPREAD).astype(int) >= asked.sum(axis=1) / 2)

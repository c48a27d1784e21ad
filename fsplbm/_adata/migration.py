"""Results of formats 1 and 2, as today's model sees them."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._model.result import Genes, Result, Tissue
from .._model.tissue.embedding import root_mean_square
from .._model.tissue.modules import Modules


def from_format_1(result: Result) -> Result:
    """Their domains were fitted to the module scores, so those serve as the patterns.

    A slope of NaN makes later steps read the values as that fit did.
    """
    genes = result.genes
    modules = Modules.of(genes, result.n_modules)
    members = genes.modules[:, None] == np.arange(result.n_modules)
    # In these units, the genes' own noise is the same in every score.
    units = np.sqrt(genes.loadings**2 / (1 - genes.weights**2) @ members)
    units /= root_mean_square(result.scores * units)
    genes = replace(
        genes,
        coefficients=modules.coefficients() * units,
        profiles=members * genes.weights[:, None],
    )
    patterns = (result.scores * units).astype(np.float32)
    return replace(result, genes=genes, tissue=Tissue(patterns, np.nan, 1.0, 0))


def with_evidence(genes: Genes, record: dict[str, Any]) -> Genes:
    """Format 2 kept the genes' z-scores as their profiles. Format 1 had none."""
    if genes.evidence is not None or genes.profiles is None or np.isnan(record["tissue"]["slope"]):
        return genes
    return replace(genes, evidence=genes.profiles * np.sqrt(record["n_spots"]))

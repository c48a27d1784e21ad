"""Results as DataFrames."""

from ._cohort import comparison, proportions
from ._gene_comparison import gene_comparison, pseudobulk
from ._genes import annotation, markers, modules, scores
from ._regions import regions
from ._spread import spread
from ._tables import blocks, borders, domain_distances, enrichment, module_genes

__all__ = [
    "annotation",
    "blocks",
    "borders",
    "comparison",
    "domain_distances",
    "enrichment",
    "gene_comparison",
    "markers",
    "module_genes",
    "modules",
    "proportions",
    "pseudobulk",
    "regions",
    "scores",
    "spread",
]

"""Plots of a stored result. They never fit.

As in scanpy, each takes ``show`` and returns its axes when the figure is not shown.
"""

from ._blocks import blocks, heatmap
from ._comparison import comparison
from ._diagnostics import convergence, fusion_path
from ._enrichment import enrichment
from ._maps import modules, spatial
from ._markers import markers
from ._proportions import proportions
from ._spread import spread
from ._summary import summary
from ._volcano import volcano

__all__ = [
    "blocks",
    "comparison",
    "convergence",
    "enrichment",
    "fusion_path",
    "heatmap",
    "markers",
    "modules",
    "proportions",
    "spatial",
    "spread",
    "summary",
    "volcano",
]

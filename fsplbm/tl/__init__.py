"""Tools: they fit or test, and add their results to the AnnData."""

from ._annotate import annotate
from ._coclust import coclust
from ._compare import compare
from ._compare_genes import compare_genes
from ._enrich import enrich
from ._predict import predict
from ._recut import recut
from ._steer import merge, split

__all__ = [
    "annotate",
    "coclust",
    "compare",
    "compare_genes",
    "enrich",
    "merge",
    "predict",
    "recut",
    "split",
]

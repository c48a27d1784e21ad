"""Tools: they fit or test, and add their results to the AnnData."""

from ._coclust import coclust
from ._enrich import enrich
from ._predict import predict
from ._recut import recut

__all__ = ["coclust", "enrich", "predict", "recut"]

"""Spatial domains and gene modules in one call, by a fused spatial latent block model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, get, io, metrics, pl, pp, tl
    from ._estimator import FSpLBM

__version__ = "0.3.0"
__all__ = ["FSpLBM", "datasets", "get", "io", "metrics", "pl", "pp", "tl"]


def __getattr__(name: str) -> Any:
    # numba, scikit-learn and matplotlib take seconds to import: wait until they are needed.
    if name == "FSpLBM":
        return import_module("._estimator", __name__).FSpLBM
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

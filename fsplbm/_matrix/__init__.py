"""The one seam through which the expression matrix is read."""

from .matrix import Matrix, Moments, RowSummary
from .sources import open_source

__all__ = ["Matrix", "Moments", "RowSummary", "open_source"]

"""Which spots are neighbours, and the arithmetic on that relation."""

from .build import KINDS, build_adjacency, clean_adjacency
from .graph import Graph

__all__ = ["KINDS", "Graph", "build_adjacency", "clean_adjacency"]

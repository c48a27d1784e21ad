"""Simulated and public sections."""

from ._dlpfc import dlpfc
from ._simulate import simulate

__all__ = ["dlpfc", "simulate"]

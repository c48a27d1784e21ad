"""The Fused Spatial Latent Block Model of Cai, Chen, Fang and Lin."""

from .fit import fit, predict, refit

__all__ = ["fit", "predict", "refit"]

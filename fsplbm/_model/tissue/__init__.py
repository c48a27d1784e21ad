"""The block model with gene loadings and spot effects. `docs/method.md` derives it."""

from .fit import fit, refit, refit_domains
from .predict import predict

__all__ = ["fit", "predict", "refit", "refit_domains"]

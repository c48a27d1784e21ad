"""The test of each domain's share of its sample."""

import numpy as np
import pandas as pd

from .._types import Array
from . import models
from .design import Design

CONSTANT = "the domain is absent from both conditions, or fills both"


def log_odds(counts: Array) -> tuple[Array, Array]:
    """Each domain against the rest of its sample, and the binomial variance of that.

    Half a spot on either side keeps both finite where a domain is absent.
    """
    inside, outside = counts + 0.5, counts.sum(axis=1, keepdims=True) - counts + 0.5
    return np.log(inside / outside), 1 / inside + 1 / outside


def abundance_tests(design: Design, counts: Array) -> pd.DataFrame:
    """From the number of spots of each sample in each domain."""
    table = models.contrasts(design, *log_odds(counts), weighted=False)
    for condition in design.others:
        totals = counts[np.isin(design.conditions, [condition, design.reference])].sum(axis=0)
        constant = np.flatnonzero((totals == 0) | (totals == totals.sum()))
        rows = (table["condition"] == condition) & table["outcome"].isin(constant)
        table.loc[rows, ["effect", *models.INFERENCE]], table.loc[rows, "note"] = np.nan, CONSTANT
    return table

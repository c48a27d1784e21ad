"""The design matrix, and which contrasts it can tell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._messages import examples, log, warn
from .._types import Array
from .samples import Samples, is_number

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Design:
    """One row a sample. The first columns are the conditions' means, and the rest adjust them."""

    matrix: Array
    conditions: Array
    reference: int
    terms: tuple[str, ...] = ()

    @property
    def others(self) -> list[int]:
        return [number for number in range(self.conditions.max() + 1) if number != self.reference]

    @property
    def is_saturated(self) -> bool:
        return row_space(self.matrix).shape[1] == len(self.matrix)

    def contrast(self, condition: int) -> Array:
        vector = np.zeros(self.matrix.shape[1])
        vector[[condition, self.reference]] = 1, -1
        return vector

    def adjusted_for(self, term: str, columns: Array) -> "Design":
        spread = np.ptp(columns, axis=0)
        varies = spread > _TOLERANCE * np.abs(columns).max(axis=0)
        scaled = (columns - columns.min(axis=0))[:, varies] / spread[varies]
        return replace(self, matrix=np.hstack([self.matrix, scaled]), terms=(*self.terms, term))

    def confounded(self) -> list[int]:
        """The conditions whose difference from the reference the other terms could explain."""
        basis = row_space(self.matrix)
        return [other for other in self.others if not is_estimable(self.contrast(other), basis)]


def contrast_names(comparison: Mapping[str, Any]) -> dict[int, str]:
    """Those of a stored comparison, by the number of the condition."""
    names, reference = comparison["conditions"], comparison["reference"]
    return {n: f"{name} vs {names[reference]}" for n, name in enumerate(names) if n != reference}


def row_space(matrix: Array) -> Array:
    """An orthonormal basis, as columns."""
    _, singular, axes = np.linalg.svd(matrix, full_matrices=False)
    return axes[singular > _TOLERANCE * singular[0]].T


def is_estimable(contrast: Array, basis: Array) -> bool:
    return bool(np.allclose(basis @ (basis.T @ contrast), contrast, atol=1e-6))


def design_of(
    samples: Samples, reference: int, sample_key: str, covariates: list[pd.Series]
) -> Design:
    """The conditions, the pairing of samples that share a name, and the covariates."""
    indicators = np.eye(len(samples.condition_names))[samples.conditions]
    design = Design(indicators, samples.conditions, reference)
    donors, names = pd.factorize(samples.names)
    if len(names) < len(samples):
        log.info("Paired design: `obs[%r]` has samples under several conditions", sample_key)
        design = design.adjusted_for(sample_key, np.eye(len(names))[donors])
        if design.confounded():
            raise ValueError(
                f"Some values of `obs[{sample_key!r}]` occur under several conditions, so the "
                f"design is paired, but none links {_named(samples, design.confounded())} to the "
                "reference. Compare the paired conditions on a subset, or give every sample a "
                "name of its own."
            )
        if len(single := names[np.bincount(donors) == 1]):
            warn(
                f"The design is paired by `obs[{sample_key!r}]`, so those seen under one condition "
                f"add nothing to the effects: {examples(single)}. If samples share a name only by "
                "chance, give each its own."
            )
    for values in covariates:
        columns = samples.columns(values)
        design = design.adjusted_for(str(values.name), columns)
        if design.confounded():
            raise ValueError(
                f"The covariate {values.name!r} is confounded with the condition: adjusted for "
                f"{examples(design.terms)}, nothing is left to tell "
                f"{_named(samples, design.confounded())} from the reference. Leave it out of "
                "`covariates`. If it groups the sections of a donor, pass it as `sample_key`."
            )
        if is_number(values) and _numbers_pairs(columns[:, 0], samples.conditions):
            warn(
                f"The covariate {values.name!r} holds numbers, and was fitted as a straight line. "
                'If they name donors or batches, convert it with `.astype("category")`.'
            )
    return design


def with_batch(design: Design, samples: Samples, batch: pd.Series) -> Design:
    """Batches that lie within single samples are part of the variation between samples."""
    shares = samples.columns(batch, as_labels=True)
    if (shares > 0).sum(axis=0).max() == 1 or str(batch.name) in design.terms:
        return design
    return design.adjusted_for(str(batch.name), shares)


def _numbers_pairs(values: Array, conditions: Array) -> bool:
    """Whether three or more whole numbers each come back under another condition."""
    seen = pd.Series(conditions).groupby(values).nunique()
    return bool(len(seen) > 2 and (seen > 1).all() and (values % 1 == 0).all())


def _named(samples: Samples, conditions: list[int]) -> str:
    return examples(samples.condition_names[number] for number in conditions)

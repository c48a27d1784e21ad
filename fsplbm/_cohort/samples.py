"""From spots to samples, which are the units of every test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._messages import examples, warn
from .._types import Array

FEWEST_SPOTS = 10  # of a sample in a domain, for its activity there to count
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Samples:
    """A donor seen under two conditions makes two samples of one name."""

    of_spot: Array  # -1 for a spot that is left out
    names: Array
    conditions: Array  # numbers into `condition_names`
    condition_names: list[str]

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(
        cls, sample: pd.Series, condition: pd.Series, others: list[pd.Series], usable: Array
    ) -> "Samples":
        """Spots that miss a value in any of the columns are left out, with a warning."""
        samples, conditions = pd.Categorical(sample), _levels(condition)
        for values in (sample, condition, *others):
            missing = usable & is_missing(values)
            if missing.any():
                affected = samples[missing].dropna().unique()
                where = f", in the samples {examples(affected)}" if len(affected) else ""
                warn(
                    f"`obs[{values.name!r}]` is missing for {missing.sum()} spots{where}. They are "
                    "left out of the comparison. Fill it in to keep them."
                )
                usable = usable & ~missing
        width = len(samples.categories)
        pairs = conditions.codes[usable].astype(np.int64) * width + samples.codes[usable]
        codes, distinct = pd.factorize(pairs, sort=True)
        present, numbers = np.unique(distinct // max(width, 1), return_inverse=True)
        condition_names = [str(name) for name in conditions.categories[present]]
        if len(present) < 2:
            raise ValueError(
                f"A comparison needs two conditions or more, but `obs[{condition.name!r}]` has: "
                f"{examples(condition_names)}. Name the column of conditions in `condition_key`."
            )
        if np.median(np.bincount(codes)) < FEWEST_SPOTS:
            raise ValueError(
                f"`obs[{sample.name!r}]` and `obs[{condition.name!r}]` make {len(distinct)} "
                f"samples, most with under {FEWEST_SPOTS} spots. Spots are not replicates: name "
                "the column of donors or sections in `sample_key`."
            )
        of_spot = np.full(len(usable), -1, np.int32)
        of_spot[usable] = codes
        names = np.array([str(name) for name in samples.categories[distinct % width]], object)
        return cls(of_spot, names, numbers, condition_names)

    def tally(self, codes: Array, count: int) -> Array:
        """Samples × codes: the number of spots."""
        return self._sums(self._cells(codes, count), count)

    def _cells(self, codes: Array, count: int) -> Array:
        """Each spot's place in a samples × codes table, from 1; 0 for a spot left out."""
        return np.where(self.of_spot >= 0, self.of_spot.astype(np.intp) * count + codes + 1, 0)

    def _sums(self, cells: Array, count: int, values: Array | None = None) -> Array:
        return np.bincount(cells, values, len(self) * count + 1)[1:].reshape(len(self), count)

    def columns(self, values: pd.Series, *, as_labels: bool = False) -> Array:
        """A covariate for each sample: the mean of a number, or the share of each label."""
        if is_number(values) and not as_labels:
            sums = np.bincount(self.of_spot + 1, values.to_numpy(float, na_value=np.nan))
            return (sums[1:] / np.bincount(self.of_spot + 1)[1:])[:, None]
        labels = _levels(values)
        tally = self.tally(labels.codes, len(labels.categories))
        return tally[:, tally.any(axis=0)] / tally.sum(axis=1, keepdims=True)

    def activity(self, domains: Array, n_domains: int, scores: Array) -> tuple[Array, Array]:
        """Samples × domains × modules: mean scores, and their variances from sampling spots."""
        shape = len(self), n_domains, scores.shape[1]
        means, variances = np.full(shape, np.nan), np.full(shape, np.nan)
        all_cells = self._cells(domains, n_domains)
        for module in range(scores.shape[1]):
            values = scores[:, module].astype(np.float64)
            cells = np.where(np.isfinite(values), all_cells, 0)
            sizes = self._sums(cells, n_domains)
            divisors = np.where(sizes >= FEWEST_SPOTS, sizes, np.nan)
            mean = self._sums(cells, n_domains, values) / divisors
            squares = self._sums(cells, n_domains, values**2) - divisors * mean**2
            within = np.nansum(squares, axis=0) / np.maximum(np.nansum(divisors - 1, axis=0), 1)
            means[..., module], variances[..., module] = mean, np.maximum(within, 0) / divisors
        return means, variances


def is_number(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float")


def is_missing(values: pd.Series) -> Array:
    if is_number(values):
        return ~np.isfinite(values.to_numpy(float, na_value=np.nan))
    labels = pd.Categorical(values)
    # A blank cell of a sample sheet is not a condition of its own.
    blank = [not str(label).strip() for label in labels.categories]
    return np.array([*blank, True])[labels.codes]


def _levels(values: pd.Series) -> pd.Categorical:
    labels = pd.Categorical(values)
    if len(labels.categories) > _MOST_LEVELS:
        raise ValueError(
            f"`obs[{values.name!r}]` has {len(labels.categories)} distinct values. Use a column "
            "that labels whole samples, or bin it with `pd.cut`."
        )
    return labels

"""A linear model for each outcome, with variances moderated across outcomes (Smyth 2004)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from .._types import Array
from .design import Design, is_estimable, row_space

TOO_FEW_SPOTS = "no sample of a condition has enough measured spots in the domain"
ONE_SAMPLE = "one sample in a condition"
CONFOUNDED = "confounded among the samples that have the domain"
SATURATED = "no more samples than terms in the design"
BATCH = "the condition is confounded with the batch"
NO_ESTIMATE = (TOO_FEW_SPOTS, CONFOUNDED)
INFERENCE = ["ci_low", "ci_high", "p_value"]

_LEVEL = 0.95
OUTLYING = 0.01  # a variance this improbable under the prior is not drawn towards it
# False discoveries come from variances that are small by luck, so none counts as less than this
# share of the median.
_LUCKIEST = 0.7
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class _Fit:
    """One outcome's weighted least squares, on the samples that have it."""

    rows: Array
    basis: Array  # of the coefficients that those samples can tell
    result: Any

    @classmethod
    def of(cls, design: Design, values: Array, weights: Array) -> "_Fit | None":
        from statsmodels.regression.linear_model import WLS

        rows = np.isfinite(values)
        if rows.sum() < 2:
            return None
        basis = row_space(design.matrix[rows])
        return cls(rows, basis, WLS(values[rows], design.matrix[rows] @ basis, weights[rows]).fit())

    @property
    def df(self) -> int:
        return int(self.rows.sum()) - self.basis.shape[1]

    @property
    def variance(self) -> float:
        return max(self.result.ssr / self.df, _LEAST_VARIANCE)


def contrasts(design: Design, values: Array, noise: Array, *, weighted: bool) -> pd.DataFrame:
    """Each condition against the reference, for each column of `values` (samples × outcomes).

    `noise` is each value's variance from the sampling of spots alone. No error is taken to be
    smaller than that noise allows. Beyond it, the outcomes share what they tell of the variation
    between samples. If `weighted`, the noisier values of an outcome count for less.
    """
    if weighted:
        weights = _weights(design, values, noise, np.mean)
    else:
        weights = _weights(design, values, np.tile(noise.mean(axis=0), (len(noise), 1)), np.median)
    fits = [_Fit.of(design, *columns) for columns in zip(values.T, weights.T, strict=True)]
    testable = {number: fit for number, fit in enumerate(fits) if fit and fit.df}
    variances = dict(zip(testable, _moderated(list(testable.values())), strict=True))
    rows = []
    for condition in design.others:
        for outcome, fit in enumerate(fits):
            present = np.isfinite(values[:, outcome])
            n_samples, note = support(design, present, condition)
            row = {"outcome": outcome, "condition": condition, "n_samples": n_samples, "note": note}
            rows.append(row)
            if fit is None or note in NO_ESTIMATE:
                continue
            contrast = design.contrast(condition) @ fit.basis
            row["effect"] = contrast @ fit.result.params
            if note:
                continue
            variance, row["df"] = variances[outcome]
            floor = np.mean((noise[:, outcome] * weights[:, outcome])[fit.rows])
            unscaled = contrast @ fit.result.normalized_cov_params @ contrast
            row["error"] = np.sqrt(max(variance, floor) * unscaled)
    columns = ["outcome", "condition", "n_samples", "note", "effect", "error", "df"]
    table = pd.DataFrame(rows, columns=columns)
    effect, error, df = (table.pop(name).to_numpy(float) for name in ("effect", "error", "df"))
    return table.assign(effect=effect, **inference(effect, error, df))


def support(design: Design, present: Array, condition: int) -> tuple[int, str]:
    """How many of the `present` samples a contrast rests on, and why they allow no test."""
    sizes = [int((design.conditions[present] == c).sum()) for c in (condition, design.reference)]
    if min(sizes) == 0:
        return sum(sizes), TOO_FEW_SPOTS
    basis = row_space(design.matrix[present])
    if not is_estimable(design.contrast(condition), basis):
        return sum(sizes), CONFOUNDED
    if min(sizes) == 1:
        return sum(sizes), ONE_SAMPLE
    return sum(sizes), SATURATED if present.sum() == basis.shape[1] else ""


def inference(effect: Array, error: Array, df: Array) -> dict[str, Array]:
    """The interval and the p-value, by Student's t."""
    distinct, codes = np.unique(df, return_inverse=True)
    margin = stats.t.ppf((1 + _LEVEL) / 2, distinct)[codes] * error
    p_value = 2 * special.stdtr(df, -np.abs(effect) / error)
    return {"ci_low": effect - margin, "ci_high": effect + margin, "p_value": p_value}


def under_both(tests: Any, others: Any) -> dict[str, Array]:
    """The inference that holds in `tests` and in `others`, as far as those have any."""
    low, high, p_value, other_low, other_high, other_p_value = (
        np.asarray(own[name], float) for own in (tests, others) for name in INFERENCE
    )
    opposed = (low + high) * (other_low + other_high) < 0
    both = (
        np.fmin(low, other_low),
        np.fmax(high, other_high),
        np.where(opposed, 1, np.fmax(p_value, other_p_value)),
    )
    return dict(zip(INFERENCE, np.where(np.isnan(p_value), np.nan, both), strict=True))


def adjusted(p_values: Array, weights: Array | None = None) -> Array:
    """By the method of Benjamini and Hochberg, over those that are not missing.

    A test's part of the error rate is in proportion to its weight (Genovese et al. 2006).
    """
    tested, out = np.isfinite(p_values), np.full(p_values.shape, np.nan)
    if tested.any():
        shares = 1 if weights is None else weights[tested] / weights[tested].mean()
        out[tested] = stats.false_discovery_control(np.minimum(p_values[tested] / shares, 1))
    return np.maximum(out, p_values)


def _weights(design: Design, values: Array, noise: Array, typical: Callable[..., Any]) -> Array:
    """One over the sum of a value's own noise and the variance between samples."""
    excess = []
    for column, own in zip(values.T, noise.T, strict=True):
        fit = _Fit.of(design, column, np.ones_like(column))
        if fit and fit.df:
            excess.append(fit.variance - own[fit.rows].mean())
    if not excess:
        return np.ones_like(values)
    return 1 / (max(float(typical(excess)), _LEAST_VARIANCE) + noise)


def _moderated(fits: list[_Fit]) -> list[tuple[float, float]]:
    """Each fit's posterior variance and its degrees of freedom."""
    variances, df = np.array([fit.variance for fit in fits]), np.array([fit.df for fit in fits])
    informative = variances > _LEAST_VARIANCE
    if informative.sum() >= 3:
        prior, prior_df = _prior([fit for fit, use in zip(fits, informative, strict=True) if use])
        if prior_df > 0:
            usual = stats.f.sf(variances / prior, df, prior_df) > OUTLYING
            borrowed = np.where(usual, prior_df, 0)
            variances, df = (borrowed * prior + df * variances) / (borrowed + df), borrowed + df
            variances = np.maximum(variances, _LUCKIEST * np.median(variances))
    return list(zip(variances, df, strict=True))


def _prior(fits: list[_Fit]) -> tuple[float, float]:
    """The scaled inverse χ² prior that matches the moments of the log variances.

    limma takes its thousands of genes as independent. Here the outcomes are few, and one unusual
    sample moves many of them, so the prior is worth no more than the independent ones among them.
    """
    half = np.array([fit.df for fit in fits]) / 2
    logs = np.log([fit.variance for fit in fits]) - special.digamma(half) + np.log(half)
    shared = _shared_variation(fits)
    n_independent = len(fits) / (1 + (len(fits) - 1) * shared)
    if n_independent < 1.01:
        return 1.0, 0.0
    excess = logs.var(ddof=1) / (1 - shared) - special.polygamma(1, half).mean()
    prior_half = prior_half_df(excess)
    prior = np.exp(logs.mean() + special.digamma(prior_half) - np.log(prior_half))
    prior_df = 2 / (1 / prior_half + 1 / (half.mean() * (n_independent - 1)))
    # All this is estimated roughly, and borrowing more than a test's own worth breaks the level.
    return prior, min(prior_df, 2 * half.mean())


def prior_half_df(excess: float) -> float:
    """Half the prior's degrees of freedom, from the variance of log variances beyond chance."""
    return optimize.brentq(lambda x: special.polygamma(1, x) - max(excess, 1e-4), 1e-4, 1e5)


def _shared_variation(fits: list[_Fit]) -> float:
    """The mean squared correlation between the outcomes' residuals, beyond that of chance."""
    residuals = np.zeros((len(fits), len(fits[0].rows)))
    for row, fit in zip(residuals, fits, strict=True):
        row[fit.rows] = fit.result.wresid / np.sqrt(fit.result.ssr)
    count, df = len(fits), max(fit.df for fit in fits)
    if df == 1:  # all residuals then lie along one line, which tells nothing
        return 0.5
    observed = (((residuals.T @ residuals) ** 2).sum() - count) / (count * (count - 1))
    return float(np.clip((observed - 1 / df) / (1 - 1 / df), 0, 1))

"""Columns that tell of donors or runs that a design leaves out."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._messages import warn
from .._types import Array
from .samples import Samples, is_missing

# The last word of a name tells what it names: "patient_id" a donor, but "patient_sex" does not.
_ENDING = r")(e?s)? ?(id|ids|name|num|number|nr|no|code|label|key)?$"
_DONOR = re.compile(
    r"\b(donor|patient|subject|individual|participant|animal|mouse|mice|rat|litter|embryo|brain"
    r"|case|specimen|biopsy|block|sample|pid|pt" + _ENDING
)
_RUN = re.compile(
    r"\b(seq|sequencing)?(batch|run|slide|lane|chip|flow ?cell|plate|date|operator|kit|lot"
    r"|sequencer|instrument|machine|site|lab|cent(er|re)|experiment|prep|chemistry|tma" + _ENDING
)
_SPOTS_LOOKED_AT = 50  # of each sample
_COINCIDING = 0.5  # the share of the conditions' variation that a run explains


def warn_of_oversights(samples: Samples, columns: Iterable[pd.Series], passed: Array) -> None:
    """`passed` is the design's matrix: a column that it already allows for is no oversight."""
    spots = _some_spots(samples.of_spot)
    owners = samples.of_spot[spots]
    reported: list[Array] = []
    for column in columns:
        values = column.iloc[spots]
        known = ~is_missing(values)
        codes, levels = pd.factorize(values[known])
        if not 1 < len(levels) <= 4 * len(samples):
            continue
        holds = np.zeros((len(samples), len(levels)), bool)
        holds[owners[known], codes] = True
        message = _oversight(str(column.name), levels, holds, samples.conditions, passed)
        # Age, sex and the like repeat a donor's grouping.
        if message and not any(np.array_equal(holds, other) for other in reported):
            reported.append(holds)
            warn(message)


def named_first(names: Iterable[str]) -> list[str]:
    """Of columns that group the samples alike, the one with the telling name is to be reported."""
    return sorted(names, key=lambda name: not (_reads_as(_DONOR, name) or _reads_as(_RUN, name)))


def _some_spots(of_spot: Array) -> Array:
    chances = _SPOTS_LOOKED_AT / np.bincount(of_spot + 1)[of_spot + 1]
    return np.flatnonzero(
        (np.random.default_rng(0).random(len(of_spot)) < chances) & (of_spot >= 0)
    )


def _reads_as(kind: re.Pattern[str], text: object) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", str(text))
    return bool(kind.search(words.lower().strip()))


def _oversight(name: str, levels: pd.Index, holds: Array, conditions: Array, passed: Array) -> str:
    """`holds` tells which samples have which of the column's `levels`."""
    is_donor, is_run = (
        _reads_as(kind, name) or all(_reads_as(kind, level) for level in levels)
        for kind in (_DONOR, _RUN)
    )
    members = np.eye(conditions.max() + 1)[conditions]
    table = holds.T @ members  # levels × conditions: how many samples
    labels_samples = holds.sum(axis=1).max() == 1
    nested = bool(((table > 0).sum(axis=1) == 1).all())
    several = bool(((table > 0).sum(axis=0) > 1).all())
    shared = table[table > 1].sum() / len(conditions)
    is_donor &= len(levels) > table.shape[1]
    if labels_samples and (
        (is_donor and shared > 0) or (nested and several and shared > 3 / 4 and not is_run)
    ):
        if not nested and _allowed_for(holds, passed):
            return ""
        return (
            f"`obs[{name!r}]` looks like donors that gave several samples, but each of the "
            f"{len(conditions)} samples was counted as independent, so the p-values are too "
            f"small. If so, pass `sample_key={name!r}`."
        )
    if is_run and nested and shared > 0:
        remedy = f"Pass `sample_key={name!r}` to test between the runs."
        return (
            f"`obs[{name!r}]` looks like runs that coincide with the condition: none holds two "
            "conditions, so what differs between runs is reported as an effect. "
            f"{remedy if several else 'No test can tell the two apart: confirm it in another run.'}"
        )
    if nested or _allowed_for(holds, passed):
        return ""
    if is_donor and labels_samples:
        return (
            f"`obs[{name!r}]` looks like donors that were seen under several conditions. Pass "
            f"`sample_key={name!r}` to compare each with itself."
        )
    if is_run and 2 * len(levels) <= len(conditions) and _explained(members, holds) >= _COINCIDING:
        return (
            f"`obs[{name!r}]` looks like runs that mostly coincide with the condition, so what "
            f"differs between runs may be reported as an effect. Pass `covariates={name!r}`."
        )
    return ""


def _explained(values: Array, by: Array) -> float:
    """The share of the variation of the columns of `values` that those of `by` explain."""
    values, by = values - values.mean(axis=0), by - by.mean(axis=0)
    rest = values - by @ np.linalg.lstsq(by, values)[0]
    return 1 - (rest**2).sum() / max((values**2).sum(), 1e-30)


def _allowed_for(holds: Array, passed: Array) -> bool:
    return _explained(holds, passed) > 0.999

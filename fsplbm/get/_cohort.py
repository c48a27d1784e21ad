"""Tables of a cohort: what differs between conditions, and what each group holds."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from .._adata import gather
from .._adata.stored import Stored
from .._messages import warn
from .._types import Array

_MOST_GROUPS = 10_000


def comparison(
    adata: Any, *, per_sample: bool = False, key: str = "fsplbm", table_key: str | None = None
) -> pd.DataFrame:
    """What differs between conditions, from the most significant down.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.compare`.
    per_sample
        Whether to give the values that were tested instead of the tests.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row a test: ``kind`` ("abundance" or "activity"), ``domain``, ``module`` (missing for an
    abundance), ``contrast`` (such as "treated vs control"), ``effect``, its 95% interval
    ``ci_low`` to ``ci_high``, ``p_value``, ``p_adjusted``, ``n_samples`` (of the two conditions,
    with a value) and ``note``, which says why anything is missing or in doubt. The effect on an
    abundance is a natural log odds ratio, and that on an activity a difference of module scores.

    With `per_sample`: ``kind``, ``domain``, ``module``, ``sample``, ``condition``, ``n_spots`` (of
    the sample in the domain) and ``value``, the domain's share or the module's activity.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    record = stored.comparison
    warn_if_outdated(stored, record, "compare")
    conditions = np.array(record["conditions"], object)
    if per_sample:
        counts = record["counts"]
        values = np.dstack([counts / counts.sum(axis=1, keepdims=True), record["activity"]])
        modules, domains, samples = np.indices(values.T.shape).reshape(3, -1)
        return _named(stored, domains, modules - 1).assign(
            sample=np.array(record["sample_names"], object)[samples],
            condition=conditions[record["sample_conditions"][samples]],
            n_spots=counts[samples, domains],
            value=values.T.ravel(),
        )
    tests = record["tests"]
    numbers = ("effect", "ci_low", "ci_high", "p_value", "p_adjusted", "n_samples")
    table = _named(stored, tests["domain"], tests["module"]).assign(
        contrast=conditions[tests["condition"]] + f" vs {conditions[record['reference']]}",
        **{name: tests[name] for name in numbers},
        note=np.array(tests["note"], object),
    )
    order = np.lexsort((-np.abs(tests["effect"]), tests["p_value"]))
    return table.iloc[order].reset_index(drop=True)


def warn_if_outdated(stored: Stored, record: dict[str, Any], tool: str) -> None:
    if record["n_spots"] != stored.adata.n_obs:
        warn(
            "The data was subset or concatenated after the comparison, which still describes "
            f"{record['n_spots']} spots. Run `fsplbm.tl.{tool}` again."
        )


def _named(stored: Stored, domains: Array, modules: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "kind": np.where(modules < 0, "abundance", "activity").astype(object),
            "domain": np.array(stored.domain_names, object)[domains],
            "module": np.array([*stored.module_names, None], object)[modules],
        }
    )


def labelled_groups(stored: Stored, name: str, argument: str) -> pd.Categorical:
    groups = pd.Categorical(gather.column(stored.adata, "obs", name, argument))
    count = len(groups.categories)
    if count > (100 if groups.categories.dtype.kind == "f" else _MOST_GROUPS):
        raise ValueError(
            f"`obs[{name!r}]` has {count} distinct values. Group by a column of labels, or bin it "
            "with `pd.cut`."
        )
    return groups


def proportions(
    adata: Any,
    groupby: str,
    *,
    normalize: Literal["group", "domain"] | None = "group",
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The domains set against sections, conditions or cell types.

    Spots are pooled, so a large section weighs more in its condition than a small one. To test a
    difference, use :func:`fsplbm.tl.compare`.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    groupby
        A column of ``obs``. Spots where it is missing, or that have no domain, are left out.
    normalize
        ``"group"``: each row sums to 1, and tells how a group is spread over the domains.
        ``"domain"``: each column sums to 1, and tells what a domain is made of. None: the numbers
        of spots.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    A groups × domains table.
    """
    if normalize not in ("group", "domain", None):
        raise ValueError(f"`normalize` must be 'group', 'domain' or None, not {normalize!r}.")
    stored = Stored(gather.table_of(adata, table_key), key)
    groups = labelled_groups(stored, groupby, "groupby")
    domains = labelled_groups(stored, stored.slots.domain, "key")
    height, width = len(groups.categories), len(domains.categories)
    known = (groups.codes >= 0) & (domains.codes >= 0)
    if not known.any():
        raise ValueError(
            f"`obs[{groupby!r}]` is missing for every spot with a domain. Group by another column."
        )
    cells = groups.codes[known].astype(np.intp) * width + domains.codes[known]
    table = pd.DataFrame(
        np.bincount(cells, minlength=height * width).reshape(height, width),
        pd.Index(groups.categories.astype(str), name=groupby),
        pd.Index(domains.categories.astype(str), name="domain"),
    )
    table = table.loc[table.any(axis=1), table.any(axis=0)]
    if normalize is None:
        return table
    return table.div(table.sum(axis=1), axis=0) if normalize == "group" else table / table.sum()

"""Splitting and merging domains."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _pipeline
from .._adata import colours, gather, slots
from .._adata.stored import Stored
from .._messages import examples, muted, warn
from .._model.result import Result
from .._model.settings import DEFAULT_BOUNDS, LIMITS, optional_integer
from ._shared import stored_data, stored_settings, target, write_revision


def split(
    adata: Any,
    domain: str | int,
    n_domains: int | None = None,
    *,
    key: str = "fsplbm",
    key_added: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Split one domain into parts, if it holds any.

    Parts must be found in each of two halves of the molecules, and differ far more than the other
    domains vary within themselves. If the domain is uniform, or changes only along a smooth trend,
    a warning says so and nothing changes. The other domains keep their spots, names and colours,
    and the modules stay as they are.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust` in the tissue flavor, and the
        expression values of that fit.
    domain
        The name of the domain. Its parts are called ``"<name>_0"``, ``"<name>_1"``, … from the
        largest down.
    n_domains
        How many parts. By default the number is chosen from the data. With a number the domain is
        always cut, with a warning if the parts fail those tests.
    key, key_added, table_key, n_jobs, copy
        As in :func:`recut`.

    Returns
    -------
    None, or the copy. The slots are those of :func:`coclust`, and ``uns["fsplbm"]["steps"]``
    records the step.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate(4)
    >>> fsplbm.tl.coclust(adata, n_domains=1)
    >>> fsplbm.tl.split(adata, "0")
    >>> list(adata.obs["fsplbm_domain"].cat.categories)
    ['0_0', '0_1', '0_2']
    """
    stored, fitted, key_added = _open(adata, key, key_added, table_key, copy, "split")
    count = optional_integer(n_domains, "n_domains", 2, LIMITS["tissue"])
    names = stored.domain_names
    number, *twins = _numbers(stored, [domain])
    if twins:
        raise ValueError(
            f"Several domains are called {str(domain)!r}. Join them with `fsplbm.tl.merge` first."
        )
    bound = max(DEFAULT_BOUNDS["tissue"], count or 0)
    settings = replace(
        stored_settings(stored), n_domains=count, n_modules=None, max_domains=bound, gamma=None
    )
    with muted():  # the fit has said what there is to say about these data
        data = stored_data(stored, fitted, with_values=True)
        found = _pipeline.split(fitted, data, settings, number, n_jobs=n_jobs)
    if found is None:
        warn(
            f"Domain {names[number]!r} has no parts that stand out from noise or a smooth trend, "
            "so nothing was changed. To cut it anyway, give `n_domains`."
        )
        return target(stored.adata, copy=True) if copy else None
    result, confirmed = found
    if not confirmed:
        warn(
            f"Domain {names[number]!r} was cut into {count} parts as asked, but they may be noise "
            "or blocks along a smooth trend. Leave `n_domains` out to get only parts that recur."
        )
    count = result.n_domains - fitted.n_domains + 1
    parts = gather.unused_names(f"{names[number]}_", count, names)
    step = f"split {names[number]!r} into {examples(parts, count)}"
    table = _write(
        stored, key_added, result, [*names[:number], *parts, *names[number + 1 :]], step, copy
    )
    return table if copy else None


def merge(
    adata: Any,
    domains: Iterable[str | int],
    name: str | None = None,
    *,
    key: str = "fsplbm",
    key_added: str | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Join domains under one name.

    The other domains keep their spots, names and colours. The expression values are not read.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust` in the tissue flavor.
    domains
        The names of two or more domains.
    name
        What to call them. By default their names joined by ``"+"``.
    key, key_added, table_key, copy
        As in :func:`recut`.

    Returns
    -------
    None, or the copy. The slots are those of :func:`coclust`, and ``uns["fsplbm"]["steps"]``
    records the step.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate(4)
    >>> fsplbm.tl.coclust(adata)
    >>> fsplbm.tl.merge(adata, ["1", "2"], name="corners")
    >>> list(adata.obs["fsplbm_domain"].cat.categories)
    ['0', 'corners']
    """
    stored, fitted, key_added = _open(adata, key, key_added, table_key, copy, "merge")
    chosen = _numbers(stored, [domains] if isinstance(domains, str | int) else domains)
    if len(chosen) < 2:
        raise ValueError("`domains` must name at least two domains, for example `['0', '1']`.")
    names = list(stored.domain_names)
    joined = list(dict.fromkeys(names[number] for number in chosen))
    name = "+".join(joined) if name is None else str(name)
    if not name or (name in names and name not in joined):
        raise ValueError(
            f"`name={name!r}` is empty or belongs to another domain. Choose another name, or add "
            "that domain to `domains`."
        )
    renumbering = np.arange(len(names))
    renumbering[chosen], names[min(chosen)] = min(chosen), name
    left, renumbering = np.unique(renumbering, return_inverse=True)
    data = stored_data(stored, fitted, with_values=False)
    result = _pipeline.merge(fitted, data, stored_settings(stored), renumbering)
    step = f"merge {examples(joined, len(joined))} into {name!r}"
    table = _write(stored, key_added, result, [names[number] for number in left], step, copy)
    return table if copy else None


def _open(
    adata: Any, key: str, key_added: str | None, table_key: str | None, copy: bool, tool: str
) -> tuple[Stored, Result, str]:
    stored = Stored(gather.table_of(adata, table_key), key)
    if stored.params["flavor"] != "tissue":
        raise ValueError(
            f"`{tool}` needs a fit with `flavor='tissue'`, but this one has `flavor='paper'`. Fit "
            "again with the default flavor, or use `fsplbm.tl.recut`."
        )
    key_added = key if key_added is None else key_added
    slots.Slots(key_added).check_writable(stored.adata, copy=copy)
    fitted = stored.whole_result(needs_genes=tool != "merge")
    stored.warn_if_edited(f"`{tool}` and its results")
    return stored, fitted, key_added


def _numbers(stored: Stored, domains: Iterable[str | int]) -> list[int]:
    names, wanted = stored.domain_names, list(dict.fromkeys(map(str, domains)))
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(
            f"There is no domain {examples(unknown)}. Choose from: {examples(names, 30)}."
        )
    return [number for name in wanted for number, own in enumerate(names) if own == name]


def _write(
    stored: Stored, key_added: str, result: Result, names: list[str], step: str, copy: bool
) -> AnnData:
    # Colours that no plot has stored yet would otherwise shift with the domains' order.
    palette = colours.kept(stored.adata, stored.slots.domain) or colours.default(
        stored.domain_names
    )
    table = write_revision(
        stored, key_added, result, domain_names=names, steps=[*stored.steps, step], copy=copy
    )
    colours.carry_over(colours.extended(palette, names), table, slots.Slots(key_added).domain)
    return table

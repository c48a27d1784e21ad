"""What differs between conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._adata import gather
from .._adata.stored import Stored
from .._cohort import models
from .._cohort.abundance import abundance_tests
from .._cohort.activity import activities
from .._cohort.design import Design
from .._cohort.samples import FEWEST_SPOTS
from .._messages import examples, listening, log, warn
from .._model.result import Genes
from .._types import Array
from ._study import Measured, Study

_BENT = (
    "the fitted share differs more, through genes that change or the depth: the data cannot tell "
    "a change of anatomy from one of expression"
)
# The abundances' least part of the error rate, so that many modules cannot drown them.
_FOR_ABUNDANCES = 1 / 4
_EDITED = 0.1  # in a block's mean score


def compare(
    adata: Any,
    condition_key: str,
    *,
    sample_key: str | None = None,
    reference: Any = None,
    covariates: str | Sequence[str] = (),
    redraw: bool = True,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> None:
    """Test each domain's abundance, and each module's activity in it, between conditions.

    The sample is the unit, never the spot. Each sample gives the log odds of each domain, and the
    activity of each module in each domain: its counts over those of the genes that do not change,
    on the scale of the module's score. These go into linear models with variances moderated as in
    limma. All p-values are adjusted together, by the method of Benjamini and Hochberg.

    Where the data no longer give counts, the stored scores stand in for them, with a notice. A
    difference in depth can then pass for one in activity, and one in expression for one in
    abundance.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with one result of :func:`coclust` for all the samples.
    condition_key
        The column of ``obs`` with two conditions or more.
    sample_key
        The column of ``obs`` that names the independent samples, such as donors; by default the
        fit's `library_key`. A sample's sections are pooled. If a sample occurs under several
        conditions, the design is paired.
    reference
        The condition that each other is compared with; by default the first category.
    covariates
        Columns of ``obs`` to adjust for. Numbers are fitted as straight lines, and anything else
        as groups. The fit's `batch_key` is adjusted for without being named.
    redraw
        Whether to check the borders when a domain's share differs. If the difference goes once
        they are drawn at one depth and without the genes that change, the tests use those borders.
        If the conditions differ in depth by half or more, a change must hold within both borders.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    None. ``uns["fsplbm"]["comparison"]`` is set: read it with :func:`fsplbm.get.comparison` and
    draw it with :func:`fsplbm.pl.comparison`. A condition that has one sample, or is confounded
    with the batch, gets effects without p-values, and a warning. Borders that were redrawn are in
    ``obs["fsplbm_compared"]``.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    with listening() as notices:
        study = Study.of(stored, condition_key, sample_key, reference, covariates)
        measured = study.measure(redraw=redraw, raw=False)
        from_counts = measured is not None and not _has_own_scores(stored, notices)
        if measured is None:
            _say_that_counts_are_missing(stored, notices)
        domains = stored.domains if measured is None else measured.domains
        counts, activity, noise = _values(study, domains, measured if from_counts else None)
        table = _tests(study, counts, activity, noise)
        if measured is not None and measured.bent is not None:
            _doubt_shares(table, study, measured.bent)
        if measured is not None and (evened := measured.evened) is not None:
            others = _values(study, evened.domains, evened if from_counts else None)
            table = table.assign(**models.under_both(table, _tests(study, *others)))
        table["p_adjusted"] = _adjusted(table)
        _explain_gaps(table[(counts.sum(axis=0) > 0)[table["domain"]]], study)
    # Plain arrays are written alike under every version of pandas and anndata.
    tests = {name: np.array(values) for name, values in table.items()}
    found = {"counts": counts, "activity": activity, "tests": tests}
    found |= {"from_counts": from_counts}
    stored.write_comparison(study.description(measured, notices) | found, domains)


def _values(study: Study, domains: Array, measured: Measured | None) -> tuple[Array, Array, Array]:
    """Each sample's spots in each domain, its activities, and their variance from sampling."""
    stored = study.stored
    activity, noise = study.samples.activity(
        domains, stored.record["n_domains"], stored.unshifted_scores
    )
    if measured is not None and activity.size:
        genes = _scored_genes(stored).take(np.flatnonzero(measured.genes))
        activity = activities(study.workable, measured.bulk, genes, activity)
    return study.tally(domains), activity, noise


def _scored_genes(stored: Stored) -> Genes:
    """The paper's scores are plain means of their genes."""
    genes = stored.genes
    if stored.params["flavor"] == "tissue":
        return genes
    return replace(genes, weights=np.ones(len(genes.weights)), deviations=1.0 * genes.analysed)


def _has_own_scores(stored: Stored, notices: list[str]) -> bool:
    """Whether the user put other scores in the fit's place, which are then what is compared."""
    record, fitted = stored.record, stored.domains >= 0
    if stored.params["flavor"] != "tissue" or record.get("predicted", True) or not stored.is_whole:
        return False
    if stored.unshifted_scores is not stored.scores:
        return False
    means = pd.DataFrame(stored.scores[fitted]).groupby(stored.domains[fitted]).mean()
    if not (np.abs(means - stored.blocks.means[means.index]) > _EDITED).any(axis=None):
        return False
    notices.append(
        f"`obsm[{stored.slots.scores!r}]` was changed after the fit, so those scores were compared "
        "as they are, and not the modules' counts."
    )
    log.warning(notices[-1])
    return True


def _say_that_counts_are_missing(stored: Stored, notices: list[str]) -> None:
    message = (
        "The data give no counts, so the stored scores and borders were compared. A difference in "
        "depth, or a change of another module, can then pass for a change of activity, and a "
        "change of expression for one of abundance. Keep the counts in `adata.layers['counts']`."
    )
    if stored.record.get("values", "scaled") != "scaled":
        warn(message)
    else:  # there never were any, so nothing was lost
        log.warning(message)
        notices.append(message)


def _tests(study: Study, counts: Array, activity: Array, noise: Array) -> pd.DataFrame:
    table = _contrasts(study.design, counts, activity, noise)
    if confounded := study.design.confounded():
        rows = table["condition"].isin(confounded)
        table.loc[rows] = _contrasts(study.plain, counts, activity, noise).loc[rows]
        rows &= table["effect"].notna()
        table.loc[rows, models.INFERENCE], table.loc[rows, "note"] = np.nan, models.BATCH
    return table


def _doubt_shares(table: pd.DataFrame, study: Study, bent: Array) -> None:
    # Drawing again must not make a difference that the fit does not show.
    fitted = abundance_tests(study.design, study.tally(study.stored.domains))
    weaker = fitted.index[fitted["p_value"] > table["p_value"].iloc[: len(fitted)]]
    columns = ["effect", *models.INFERENCE]
    table.loc[weaker, columns] = fitted.loc[weaker, columns]
    rows = np.flatnonzero(bent)
    table.loc[rows, models.INFERENCE], table.loc[rows, "note"] = np.nan, _BENT


def _adjusted(table: pd.DataFrame) -> Array:
    p_values, is_share = table["p_value"].to_numpy(), (table["module"] < 0).to_numpy()
    n_shares, n_others = (np.isfinite(p_values[rows]).sum() for rows in (is_share, ~is_share))
    weight = max(_FOR_ABUNDANCES / (1 - _FOR_ABUNDANCES) * n_others / max(n_shares, 1), 1)
    return models.adjusted(p_values, np.where(is_share, weight, 1))


def _contrasts(design: Design, counts: Array, activity: Array, noise: Array) -> pd.DataFrame:
    """Domains and modules go by number. The abundances come first, with the module −1."""
    table = abundance_tests(design, counts)
    table = table.assign(domain=table["outcome"], module=-1)
    if n_modules := activity.shape[2]:
        flat = (values.reshape(len(counts), -1) for values in (activity, noise))
        more = models.contrasts(design, *flat, weighted=True)
        more["domain"], more["module"] = np.divmod(more["outcome"], n_modules)
        table = pd.concat([table, more], ignore_index=True)
    return table.drop(columns="outcome")


def _explain_gaps(table: pd.DataFrame, study: Study) -> None:
    """Of single domains that have spots: what holds for the whole design has been said."""
    gaps = [*models.NO_ESTIMATE]
    gaps += [models.ONE_SAMPLE] * bool(np.bincount(study.samples.conditions).min() > 1)
    gaps += [models.SATURATED] * (not study.design.is_saturated)
    if len(domains := np.unique(table.loc[table["note"].isin(gaps), "domain"])):
        warn(
            f"Some activities could not be tested in the domains "
            f"{examples(study.stored.domain_names[number] for number in domains)}: too few samples "
            f"have {FEWEST_SPOTS} spots there with the module measured. See the domains' "
            "abundance, and the column `note` of `fsplbm.get.comparison`."
        )

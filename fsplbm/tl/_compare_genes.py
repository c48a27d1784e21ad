"""Which genes change between conditions, and in which domain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._adata import gather
from .._adata.stored import Stored
from .._cohort import models
from .._cohort.genes import NOTES, Tests, gene_tests
from .._cohort.samples import FEWEST_SPOTS
from .._cohort.scopes import SCOPES, scopes
from .._messages import examples, listening, warn
from .._types import Array
from .._workers import Workers, start_workers
from ._study import Measured, Study


def compare_genes(
    adata: Any,
    condition_key: str,
    sample_key: str | None = None,
    reference: Any = None,
    covariates: str | Sequence[str] = (),
    *,
    layer: str | None = None,
    redraw: bool = True,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> None:
    """Test each gene between conditions, in each domain and in the whole tissue.

    The sample is the unit, never the spot. Its counts are summed in each domain, as by
    :func:`fsplbm.get.pseudobulk`, and normalised by the genes that do not change. Each gene gets a
    negative binomial model and a quasi-likelihood F-test, as in edgeR. All p-values are adjusted
    together, by the method of Benjamini and Hochberg. Genes that the fit did not use are tested
    too. The matrix is read once.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with one result of :func:`coclust` for all the samples.
    condition_key, sample_key, reference, covariates, redraw
        As in :func:`compare`.
    layer
        The layer of raw counts. By default the values of the fit, or if those are no counts,
        ``layers["counts"]``.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    None. ``uns["fsplbm"]["gene_comparison"]`` is set: read it with
    :func:`fsplbm.get.gene_comparison` and draw it with :func:`fsplbm.pl.volcano`. Borders that were
    redrawn are in ``obs["fsplbm_compared"]``.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    with listening() as notices:
        study = Study.of(stored, condition_key, sample_key, reference, covariates)
        measured = study.measure(redraw=redraw, raw=True, layer=layer)
        assert measured is not None
        with start_workers(None) as workers:
            tests = _tests(study, measured, workers)
        _explain_gaps(tests, study, measured.bulk.n_spots.sum(axis=0) > 0)
    for name in ("effect", "ci_low", "ci_high", "elsewhere"):
        tests[name] /= np.log(2)
    found = {
        "genes": np.array(stored.adata.var_names, object)[measured.genes],
        "modules": stored.genes.modules[measured.genes],
        "notes": np.array(NOTES, object),
        "scopes": np.array(SCOPES, object),
        "tests": tests,
    }
    stored.write_gene_comparison(study.description(measured, notices) | found, measured.domains)


def _tests(study: Study, measured: Measured, workers: Workers) -> Tests:
    design, bulk = study.design, measured.bulk
    tests = gene_tests(design, bulk, workers)
    if confounded := design.confounded():
        rows, plain = np.isin(design.others, confounded), gene_tests(study.plain, bulk, workers)
        plain["note"][np.isfinite(plain["effect"])] = NOTES.index(models.BATCH)
        for name, values in tests.items():
            values[rows] = np.nan if name in models.INFERENCE else plain[name][rows]
    if measured.evened is not None:
        tests |= models.under_both(tests, gene_tests(design, measured.evened.bulk, workers))
    tests["p_adjusted"] = models.adjusted(tests["p_value"])
    return tests | scopes(design, bulk, tests)


def _explain_gaps(tests: Tests, study: Study, has_spots: Array) -> None:
    tested = np.isfinite(tests["p_value"]).sum(axis=2) > 0
    if len(domains := np.flatnonzero((tested[:, -1:] & ~tested[:, :-1]).any(axis=0) & has_spots)):
        warn(
            f"No gene could be tested in the domains "
            f"{examples(study.stored.domain_names[number] for number in domains)}: too few samples "
            f"have {FEWEST_SPOTS} spots there, or the counts are too few. See the column `note` of "
            "`fsplbm.get.gene_comparison`."
        )

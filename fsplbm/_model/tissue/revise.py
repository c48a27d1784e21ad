"""Changes to a fitted result: another cut of its paths, a merge, or a split."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import best_columns, keep_on_top
from ..result import Result
from ..settings import Settings
from .batches import without_shifts
from .components import orthonormal
from .fit import described, embedded, settled
from .module_path import regrouped
from .modules import Modules, module_scores
from .residuals import Residuals
from .smoothing import Start


def _checked(fitted: Result, inputs: Inputs) -> Residuals:
    """The residuals under the transform of the fit, which must be what they were."""
    assert fitted.tissue is not None
    residuals, genes = Residuals(inputs, fitted.tissue.slope), fitted.genes
    require_unchanged(
        np.allclose(residuals.levels, genes.means, rtol=1e-3, atol=1e-3 * genes.deviations.max())
        and bool(np.all(residuals.deviations > 0.99 * genes.deviations))
    )
    return residuals


def require_unchanged(unchanged: bool) -> None:
    if not unchanged:
        raise ValueError(
            "The expression values have changed since the fit, so it no longer applies. Restore "
            "them, or run `fsplbm.tl.coclust` again."
        )


def with_domains(fitted: Result, space: Space, labels: Array, settings: Settings) -> Result:
    """The borders drawn again, on the stored components. The matrix is not read."""
    spots, bins = embedded(fitted, space)
    fit, beta = settled(spots, bins, Start.near(bins.commonest(labels), bins), settings)
    result = replace(
        fitted,
        posterior=fit.posterior,
        beta=beta,
        gamma=np.nan,
        objective=fit.objective,
        converged=fit.converged,
    )
    return described(result, space, bins)


def with_modules(fitted: Result, inputs: Inputs, labels: Array) -> Result:
    assert fitted.tissue is not None
    genes = regrouped(fitted.genes, labels)
    result = replace(
        fitted,
        gamma=np.nan,
        scores=module_scores(_checked(fitted, inputs), Modules.of(genes, labels.max() + 1))[0],
        genes=genes,
        tissue=replace(fitted.tissue, unshifted_scores=None),
    )
    return described(result, inputs.space, embedded(result, inputs.space)[1])


def merged(fitted: Result, space: Space, renumbering: Array) -> Result:
    """Domain k becomes `renumbering[k]`. No spot crosses another border."""
    posterior = fitted.posterior @ np.eye(renumbering.max() + 1, dtype=np.float32)[renumbering]
    keep_on_top(posterior, renumbering[fitted.domains])
    result = replace(fitted, posterior=posterior, gamma=np.nan)
    return described(result, space, embedded(result, space)[1])


def split(fitted: Result, inputs: Inputs, domain: int, parts: Array, contrasts: Array) -> Result:
    """`domain` replaced by its `parts`. The `contrasts` join the components, for later steps."""
    assert fitted.tissue is not None and fitted.genes.profiles is not None
    residuals, space, count = _checked(fitted, inputs), inputs.space, parts.shape[1]
    labels, inside = fitted.domains, fitted.domains == domain
    shares = np.full((len(labels), count), 1 / count, np.float32)
    shares[inside] = parts
    before, own, after = np.hsplit(fitted.posterior, [domain, domain + 1])
    posterior = np.hstack([before, own * shares, after])
    labels[labels > domain] += count - 1
    labels[inside] += best_columns(parts)
    keep_on_top(posterior, labels)

    coefficients = contrasts * residuals.deviations[:, None]
    values = residuals.dot(coefficients)
    values = without_shifts(values, space.technical_groups, labels, fitted.tissue.technical)
    size = values[inside].std(axis=0) + 1e-30
    field = (values - values[inside].mean(axis=0)) * inside[:, None]
    profiles = residuals.tdot(orthonormal(field)) / np.sqrt(len(labels))
    result = replace(
        fitted,
        posterior=posterior,
        gamma=np.nan,
        genes=replace(
            fitted.genes,
            coefficients=np.hstack([fitted.genes.coefficients, coefficients / size]),  # type: ignore[list-item]
            profiles=np.hstack([fitted.genes.profiles, profiles]),
        ),
        tissue=replace(fitted.tissue, patterns=np.hstack([fitted.tissue.patterns, values / size])),
    )
    return described(result, space, embedded(result, space)[1])

"""Cohorts dealt out from one real section, with nuisances and effects planted by thinning."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree


def dealt(section, seed, *, n_samples=4, sample_sd=0.15, n_spots=700):
    """Disjoint random sets of the section's spots, with a random factor for each gene and sample.

    The second `n_samples` of them are "treated", which so far means nothing.
    """
    rng = np.random.default_rng(seed)
    labelled = np.flatnonzero(section.obs["annotation"].notna())
    spots = rng.permutation(labelled)[: 2 * n_samples * n_spots]
    samples = np.sort(np.arange(len(spots)) % (2 * n_samples))
    obs = {
        "sample": pd.Categorical.from_codes(samples, [f"s{i}" for i in range(2 * n_samples)]),
        "condition": pd.Categorical.from_codes(samples // n_samples, ["control", "treated"]),
        "annotation": section.obs["annotation"].to_numpy()[spots].astype(str),
    }
    cohort = AnnData(
        sparse.csr_matrix(section.X[spots], dtype=np.float32),
        pd.DataFrame(obs, section.obs_names[spots]),
        section.var[[]],
        obsm={"spatial": np.asarray(section.obsm["spatial"], float)[spots]},
    )
    factors = np.exp(sample_sd * (rng.standard_normal((2 * n_samples, section.n_vars)) - 2))
    return _thinned(cohort, lambda spot, gene: np.minimum(factors[samples[spot], gene], 1), rng)


def scaled(cohort, spots, genes, factor, seed):
    """The `genes` at `factor` times their level in the `spots`, both masks.

    Molecules can only be taken away, so for a rise all other spots lose theirs.
    """
    spots, share = (spots, factor) if factor < 1 else (~spots, 1 / factor)
    rng = np.random.default_rng([seed, 1])
    return _thinned(cohort, lambda spot, gene: np.where(spots[spot] & genes[gene], share, 1), rng)


def shallower(cohort, share, seed):
    return scaled(cohort, treated(cohort), np.ones(cohort.n_vars, bool), share, seed)


def narrower(cohort, region):
    """The treated without the third of the region that lies nearest to its main neighbour."""
    points, labels = cohort.obsm["spatial"], cohort.obs["annotation"].to_numpy()
    inside = labels == region
    nearest = KDTree(points[~inside]).query(points[inside])[1]
    neighbour = pd.Series(labels[~inside][nearest]).mode()[0]
    distances = KDTree(points[labels == neighbour]).query(points)[0]
    lost = distances <= np.quantile(distances[inside], 1 / 3)
    return cohort[~(treated(cohort, region) & lost)].copy()


def treated(cohort, region=None):
    spots = (cohort.obs["condition"] == "treated").to_numpy()
    return spots if region is None else spots & (cohort.obs["annotation"] == region).to_numpy()


def top_genes(section, region, count):
    """The mask of the region's markers, by Welch's t on log-normalised values."""
    values = sparse.csr_array(section.X, dtype=float)
    depths = values.sum(axis=1)
    values = (sparse.diags_array(np.median(depths) / depths) @ values).log1p()
    inside = (section.obs["annotation"].astype(str) == region).to_numpy()
    means = [values[side].mean(axis=0) for side in (inside, ~inside)]
    noise = sum(
        (values[side].power(2).mean(axis=0) - mean**2) / side.sum()
        for side, mean in zip((inside, ~inside), means, strict=True)
    )
    t = (means[0] - means[1]) / np.sqrt(noise + 1e-12)
    return t >= np.sort(t)[-count]


def some_genes(section, count, seed):
    """The mask of random genes among those with half a count a spot or more."""
    common = np.flatnonzero(np.ravel(section.X.mean(axis=0)) >= 0.5)
    chosen = np.random.default_rng([seed, 3]).choice(common, count, replace=False)
    return np.isin(np.arange(section.n_vars), chosen)


def _thinned(cohort, shares, rng):
    entries = cohort.X.tocoo()
    kept = rng.binomial(entries.data.astype(int), shares(entries.row, entries.col))
    cohort = cohort.copy()
    cohort.X = sparse.csr_matrix((kept.astype(np.float32), entries.coords), cohort.shape)
    cohort.X.eliminate_zeros()
    return cohort[cohort.X.getnnz(axis=1) > 0].copy()

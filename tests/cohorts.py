"""Cohorts whose result is planted instead of fitted, so that the truth is known exactly."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from support import fit

import fsplbm
from fsplbm._adata.slots import FORMAT_VERSION


def planted(sizes=(4, 4), n_domains=3, n_modules=3, effect=0.0, seed=0, n_spots=300):
    """Conditions "a", "b", …; in all but "a", module 0 rises by `effect` in domain 0."""
    rng = np.random.default_rng(seed)
    names = [f"{'abcdef'[code]}{i}" for code, size in enumerate(sizes) for i in range(size)]
    samples = np.repeat(np.arange(len(names)), n_spots)
    conditions = np.repeat(np.arange(len(sizes)), sizes)[samples]
    shares = rng.dirichlet(np.full(n_domains, 20), len(names))
    domains = np.concatenate([np.sort(rng.choice(n_domains, n_spots, p=own)) for own in shares])
    blocks = rng.normal(0, 0.2, (len(names), n_domains, n_modules))
    scores = blocks[samples, domains] + rng.normal(0, 0.3, (len(samples), n_modules))
    scores[(conditions > 0) & (domains == 0), 0] += effect

    def numbered(codes, count):
        return pd.Categorical.from_codes(codes, [str(number) for number in range(count)])

    obs = {
        "sample": pd.Categorical.from_codes(samples, names),
        "condition": pd.Categorical.from_codes(conditions, list("abcdef"[: len(sizes)])),
        "fsplbm_domain": numbered(domains, n_domains),
        "fsplbm_confidence": rng.uniform(0.5, 1, len(samples)),
    }
    modules = np.arange(n_modules)
    record = {
        "format_version": FORMAT_VERSION,
        "params": {"flavor": "tissue", "spatial_key": "spatial", "library_key": "sample"},
        "n_spots": len(samples),
        "n_genes": n_modules,
        "n_domains": n_domains,
        "n_modules": n_modules,
    }
    return AnnData(
        obs=pd.DataFrame(obs, np.arange(len(samples)).astype(str)),
        var=pd.DataFrame({"fsplbm_module": numbered(modules, n_modules)}, modules.astype(str)),
        obsm={"fsplbm_posterior": np.eye(n_domains)[domains], "fsplbm_scores": scores},
        varm={"fsplbm_genes": np.column_stack([modules, np.ones((n_modules, 4))])},
        uns={"fsplbm": record},
    )


def counted(sizes=(4, 4), n_genes=400, seed=0, *, n_spots=150, change=None, sample_sd=0.15):
    """A planted result with counts: 3 domains in stripes, 4 modules, and a fifth of genes in none.

    `change(obs, genes)` gives factors on the rates, spots × genes.
    """
    adata = planted(sizes, 3, 4, seed=seed, n_spots=n_spots)
    rng, obs = np.random.default_rng([seed, 1]), adata.obs
    samples, domains = obs["sample"].cat.codes, obs["fsplbm_domain"].cat.codes
    modules = np.arange(n_genes) % 5
    blocks = np.array([[1, 0, -1, 0.5, 0], [0, 1, 0, -1, 0], [-1, -1, 1, 0.5, 0]])
    logs = rng.normal(0, 1, n_genes) + blocks[:, modules][domains] * rng.uniform(0.5, 1, n_genes)
    rates = np.exp(logs + rng.normal(0, sample_sd, (sum(sizes), n_genes))[samples])
    if change is not None:
        rates = rates * change(obs, np.arange(n_genes))
    counts = rng.poisson(rates * rng.lognormal(0, 0.3, (len(obs), 1)))
    modules[modules == 4] = -1
    values = np.log1p(counts * 600 / counts.sum(axis=1, keepdims=True))
    means, deviations = values.mean(axis=0), values.std(axis=0) + 1e-9
    scores = ((values - means) / deviations) @ (modules[:, None] == np.arange(4)) * 5 / n_genes
    var = {"fsplbm_module": pd.Categorical.from_codes(modules, list("0123"))}
    adata.uns["fsplbm"] |= {"n_genes": n_genes, "values": "counts"}
    adata.uns["fsplbm"]["params"]["connectivity_key"] = "chain"
    chain = sparse.diags([1.0, 1.0], [-1, 1], (len(obs), len(obs)), "csr")
    return AnnData(
        sparse.csr_matrix(counts.astype(np.float32)),
        obs,
        pd.DataFrame(var, [f"g{number}" for number in range(n_genes)]),
        adata.uns,
        obsm={**adata.obsm, "fsplbm_scores": scores},
        varm={
            "fsplbm_genes": np.column_stack([modules, *np.ones((2, n_genes)), means, deviations])
        },
        obsp={"chain": chain},
    )


def in_b(factor, genes=None, domain=None):
    """A change for `counted`: under all conditions but "a", of some genes, in one domain."""

    def change(obs, numbers):
        spots = (obs["condition"] != "a") & ((obs["fsplbm_domain"] == domain) | (domain is None))
        chosen = np.isin(numbers, numbers if genes is None else genes)
        return np.where(spots.to_numpy()[:, None] & chosen, factor, 1.0)

    return change


def relabel(adata, spots, domain):
    """As if the fit had put those spots in that domain, which may be a new one."""
    codes = np.where(spots, domain, adata.obs["fsplbm_domain"].cat.codes)
    count = adata.uns["fsplbm"]["n_domains"] = int(codes.max() + 1)
    adata.obs["fsplbm_domain"] = pd.Categorical.from_codes(codes, list(map(str, range(count))))
    adata.obsm["fsplbm_posterior"] = np.eye(count)[codes]
    return adata


def assign(adata, name, per_sample):
    adata.obs[name] = np.asarray(per_sample)[adata.obs["sample"].cat.codes]


def without_domain(adata, spots):
    """As for spots that were left out of the fit."""
    adata.obs.loc[spots, ["fsplbm_domain", "fsplbm_confidence"]] = np.nan
    adata.obsm["fsplbm_posterior"][spots] = 0
    adata.obsm["fsplbm_scores"][spots] = np.nan
    return adata


def without_modules(adata):
    """As for a fit in which no gene has a pattern."""
    record = adata.uns["fsplbm"]
    record["n_modules"] = 0
    for name in {"block_means", "block_errors", "block_variances"} & set(record):
        record[name] = record[name][:, :0]
    if "path" in record:
        record["path"]["module_merges"] = np.empty((0, 3))
        adata.varm["fsplbm_module_path"] = adata.varm["fsplbm_module_path"][:, :0]
    adata.obsm["fsplbm_scores"] = adata.obsm["fsplbm_scores"][:, :0]
    adata.var["fsplbm_module"] = pd.Categorical([None] * adata.n_vars)
    adata.varm["fsplbm_genes"][:, 0] = -1
    return adata


LONG = "Patient_{:03}_left_ventricle_FFPE_Xenium_Prime_rerun_2024-11-05"


@cache
def _fitted_section():
    adata = fsplbm.datasets.simulate(4, n_spots=100, n_genes=90, n_samples=1, sample_sd=0)
    return fit(adata, "tissue", 3, 3, library_key="sample")


def many_sections(count):
    """Copies of a fitted section under long names. The first lacks domain 0."""
    fitted = _fitted_section()
    spots = np.tile(np.arange(100), count)
    sections = np.repeat(np.arange(count), 100)
    kept = (sections > 0) | (fitted.obs["fsplbm_domain"].to_numpy()[spots] != "0")
    with warnings.catch_warnings(action="ignore"):
        adata = fitted[spots[kept]].copy()
    adata.obsm.pop("fsplbm_unshifted_scores", None)  # so that tests can edit the scores
    adata.obs_names = np.arange(adata.n_obs).astype(str)
    names = [LONG.format(number) for number in range(count)]
    adata.obs["sample"] = pd.Categorical.from_codes(sections[kept], names)
    adata.obs["condition"] = pd.Categorical.from_codes(
        sections[kept] % 2, ["vehicle control, six weeks", "doxorubicin 5 mg/kg, six weeks"]
    )
    noise = np.random.default_rng(0).normal(0, 0.05, (count, 3))
    adata.obsm["fsplbm_scores"] += noise[sections[kept]]
    adata.uns["fsplbm"]["n_spots"] = adata.n_obs
    return adata

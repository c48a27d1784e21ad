"""Domains across real patients, beside Harmony; fields of view; and layers that some lack."""

import anndata
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score

from . import forms
from .common import (
    SOME_SECTIONS,
    fit,
    for_sections,
    in_parallel,
    load_counts,
    publish,
    score,
    span,
)
from .peers import prepared

SEEDS = range(3)
HARMONY_CLUSTERS = (6, 8, 10)


def across_patients(obs, domains):
    """A patient's domains are named by the labels that the other patients have in them."""
    frame = obs[["patient", "annotation"]].astype(object).assign(domain=np.asarray(domains))
    labelled, said = frame.dropna(), []
    for patient, own in labelled.groupby("patient"):
        others = labelled[labelled["patient"] != patient]
        names = pd.crosstab(others["domain"], others["annotation"], normalize="columns")
        said.append(own["domain"].map(names.idxmax(axis=1)))
    said, truth = pd.concat(said).loc[labelled.index], labelled["annotation"]
    claimed = said.value_counts().reindex(truth.unique(), fill_value=0)
    f1 = 2 * (said == truth).groupby(truth).sum() / (claimed + truth.value_counts())
    return {
        "AMI with the patient": adjusted_mutual_info_score(frame["patient"], frame["domain"]),
        "F1, infiltrate": f1.filter(regex="(?i)infiltrat").item(),
        "F1, mean of labels": f1.mean(),
    }


def _ours(adata, **options):
    for seed in SEEDS:
        fit(adata, library_key="sample", random_state=seed, **options)
        yield adata.obs["fsplbm_domain"].cat.codes.to_numpy()


def _harmony(adata):
    import harmonypy
    import scanpy as sc

    adata = prepared(adata)  # these genes, scaled, gave Harmony its best scores
    sc.pp.scale(adata, max_value=10)
    components = sc.pp.pca(adata.X, 30).astype(float)
    mixed = np.asarray(
        harmonypy.run_harmony(components, adata.obs, "patient", verbose=False).Z_corr
    )
    mixed = mixed if len(mixed) == adata.n_obs else mixed.T
    return [KMeans(k, n_init=4, random_state=0).fit_predict(mixed) for k in HARMONY_CLUSTERS]


def synovium():
    adata = load_counts("st_synovium", "cohorts")
    methods = {
        "fsplbm, `library_key` alone": _ours(adata),
        'fsplbm, `batch_key="patient"`': _ours(adata, batch_key="patient"),
        "Harmony and k-means": _harmony(adata),
    }
    for name, fits in methods.items():
        fits = list(fits)
        scores = pd.DataFrame([across_patients(adata.obs, domains) for domains in fits]).mean()
        yield {"Method": name, "Domains": span([own.max() + 1 for own in fits]), **scores}


def in_batches(name):
    """The ARI without and with `batch_key`, for each way to cut a section up."""
    counts, rng = load_counts(name), np.random.default_rng(0)
    cores, options = forms.cores(counts, rng)
    cases = {
        "16 clean fields of view": (forms.fields(counts, rng)[0], {}, "fov"),
        "16 clean cores": (cores, options, "core"),
        "16 fields that differ": (forms.fields(counts, rng, spread=0.6)[0], {}, "fov"),
    }
    scores = {}
    for case, (adata, options, batch_key) in cases.items():
        for column, key in (("Not named", None), ("Named in `batch_key`", batch_key)):
            fit(adata, batch_key=key, n_jobs=1, **options)
            scores[case, column] = score(adata)
    return pd.Series(scores)


def cut_out(layer, spread):
    """Two real sections, of which the second lacks a layer."""
    whole, cut = load_counts("dlpfc_151673"), load_counts("dlpfc_151675")
    cut = cut[cut.obs["annotation"].notna() & (cut.obs["annotation"] != layer)]
    both = anndata.concat([whole, cut], label="patient", index_unique="-")
    both = forms.rescaled(both, both.obs["patient"], np.random.default_rng(0), spread)
    fit(both, library_key="patient", batch_key="patient", n_jobs=1)
    inside, domains = both.obs["annotation"] == layer, both.obs["fsplbm_domain"]
    first = both.obs["patient"] == "0"
    found = inside[first].groupby(domains[first], observed=True).mean().loc[lambda x: x > 0.5]
    in_found = domains.isin(found.index)
    return {
        "Layer cut out": layer,
        "Patients differ": "yes" if spread else "no",
        "Found where it is": in_found[inside].mean(),
        "Share of the other section given to it": in_found[~first].mean(),
    }


def main():
    publish("synovium", synovium())
    scores = pd.DataFrame(for_sections(in_batches, names=SOME_SECTIONS)).mean(axis=1)
    table = scores.unstack(sort=False).rename_axis("A section cut into").reset_index()
    publish("batches", table)
    layers = [(layer, spread) for layer in ("WM", "L5") for spread in (0.0, 0.6)]
    publish("cut-out", in_parallel(cut_out, layers))

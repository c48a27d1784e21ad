"""What `predict` flags as novel: regions that the reference lacks, and sections that differ."""

import warnings
from functools import cache

import numpy as np

import fsplbm

from .common import fit, load_counts, log_normalise, publish


def sides(name):
    """The two hemispheres. The other MERFISH section has no gene names, so it cannot be a query."""
    adata = load_counts(name)
    across = adata.obsm["spatial"][:, 0]
    return adata[across < np.median(across)].copy(), adata[across >= np.median(across)].copy()


def pairs():
    yield "DLPFC", load_counts("dlpfc_151673"), load_counts("dlpfc_151675")
    yield "BaristaSeq", load_counts("baristaseq_slice1"), load_counts("baristaseq_slice3")
    yield "MERFISH", *sides("merfish_hypothalamus_09")


def predicted(query, reference):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fsplbm.tl.predict(query, reference, copy=True).obs


def lacking(reference, region):
    reference = reference[reference.obs["annotation"] != region].copy()
    fit(reference, n_modules=1)
    return reference


def region_rows():
    from sklearn.metrics import roc_auc_score

    for tissue, reference, query in pairs():
        for region in reference.obs["annotation"].cat.categories:
            obs = predicted(query, lacking(reference, region)).dropna(subset="annotation")
            inside, novel = obs["annotation"] == region, obs["fsplbm_novel"]
            found, others = novel[inside].mean(), novel[~inside].mean()
            yield {
                "Tissue": tissue,
                "The reference lacks": region,
                "Flagged there": found,
                "Flagged elsewhere": others,
                "AUC": roc_auc_score(inside, obs["fsplbm_novelty"]),
                "Found": "yes" if found >= 0.8 and others <= 0.05 else "no",
            }


def thinned(adata, share=0.25):
    adata = adata.copy()
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data, share).astype(np.int32)
    adata.X.eliminate_zeros()
    return adata[np.ravel(adata.X.sum(axis=1)) > 0].copy()


@cache
def fitted(name):
    fit(reference := load_counts(name), n_modules=1)
    return reference


def sections():
    """Each case, with its references and queries."""
    for tissue, reference, query in pairs():
        fit(reference, n_modules=1)
        labels = query.obs["annotation"]
        yield f"{tissue}: as it is", [(reference, query)]
        yield f"{tissue}: a quarter of the depth", [(reference, thinned(query))]
        yield f"{tissue}: log-normalised", [(reference, log_normalise(query))]
        crops = [query[labels == region].copy() for region in labels.dropna().unique()]
        yield f"{tissue}: each region alone", [(reference, crop) for crop in crops]
    for case, names in {
        "DLPFC: another donor": [
            ("dlpfc_151673", "dlpfc_151510"),
            ("dlpfc_151675", "dlpfc_151510"),
            ("dlpfc_151510", "dlpfc_151673"),
        ],
        "DLPFC reference, breast and pancreatic tumours": [
            ("dlpfc_151673", name) for name in ("her2st_H1", "her2st_B1", "st_pdac_A")
        ],
        "Breast tumour reference, DLPFC": [("her2st_H1", "dlpfc_151673")],
        "Olfactory bulb reference, ovary": [("mob_st_rep12", "slideseq_ovary_8h")],
    }.items():
        yield case, [(fitted(reference), load_counts(query)) for reference, query in names]


def section_rows():
    for case, both in sections():
        results = [predicted(query, reference) for reference, query in both]
        shares = [obs["fsplbm_novel"].mean() for obs in results]
        yield {
            "Query": case,
            "Flagged": " ".join(f"{share:.2f}" for share in shares),
            "Mean confidence": np.mean([obs["fsplbm_confidence"].mean() for obs in results]),
        }


def main():
    publish("novel regions", region_rows())
    publish("novel sections", section_rows())

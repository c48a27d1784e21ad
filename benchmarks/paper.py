"""The paper's Tables 1 to 4 and its DLPFC table, beside the printed figures."""

from itertools import product

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans, SpectralCoclustering

import fsplbm
from fsplbm import metrics

from .common import ROOT, SEEDS, fit, in_parallel, load_counts, log_normalise, publish

REPLICATES = 50
CASES = (1, 2, 3, 4)
SEARCH = {"flavor": "paper", "selection": "icl", "max_domains": 5, "max_modules": 5}
MODELS = {
    "F-SpLBM": {"flavor": "paper"},
    "F-SpLBM, one Potts update": {"flavor": "paper", "spatial_update": "once"},
    "F-LBM": {"flavor": "paper", "beta": 0},
    "SpLBM": SEARCH,
    "LBM": SEARCH | {"beta": 0},
    "tissue flavor": {},
}
BOUNDS = {5: "bound 5", 10: "F-SpLBM", 15: "bound 15"}
COLUMNS = {
    "K": "K",
    "L": "L",
    "row_ari": "row ARI",
    "row_nmi": "row NMI",
    "column_ari": "col. ARI",
    "column_nmi": "col. NMI",
    "moran": "Moran",
    "geary": "Geary",
}


def peers(values, n_domains, n_modules, seed):
    def kmeans(points, count):
        return KMeans(count, n_init=10, random_state=seed).fit_predict(points)

    # Spectral co-clustering is defined for non-negative matrices.
    spectral = SpectralCoclustering(n_domains, random_state=seed).fit(values - values.min())
    return {
        "K-means": (kmeans(values, n_domains), kmeans(values.T, n_modules)),
        "Spectral": (spectral.row_labels_, spectral.column_labels_),
    }


def assess(adata, models, n_clusters, truth, seed):
    labels, counts, graph = {}, {}, None
    for name, options in models.items():
        record = fit(adata, random_state=seed, n_jobs=1, **options)
        labels[name] = adata.obs["fsplbm_domain"], adata.var["fsplbm_module"]
        counts[name] = {"K": record["n_domains"], "L": record["n_modules"]}
        graph = adata.obsp.get("fsplbm_connectivities", graph)
    labels |= peers(adata.to_df().to_numpy(np.float64), *n_clusters, seed)
    for name, (rows, columns) in labels.items():
        result = {
            "method": name,
            **counts.get(name, {}),
            "row_ari": metrics.ari(adata.obs[truth], rows),
            "row_nmi": metrics.nmi(adata.obs[truth], rows),
            "moran": metrics.morans_i(rows, graph),
            "geary": metrics.gearys_c(rows, graph),
        }
        if "true_module" in adata.var:
            # A gene in no module counts as a cluster of its own kind, not as missing.
            columns = pd.Categorical(columns).codes
            result["column_ari"] = metrics.ari(adata.var["true_module"], columns)
            result["column_nmi"] = metrics.nmi(adata.var["true_module"], columns)
        yield result


def replicate(case, seed):
    models = MODELS | {
        BOUNDS[bound]: {"flavor": "paper", "max_domains": bound, "max_modules": bound}
        for bound in (5, 15)
    }
    adata = fsplbm.datasets.simulate(case, seed)
    return [{"case": case, **row} for row in assess(adata, models, (3, 3), "true_domain", seed)]


def recipe(seed):
    adata = load_counts("dlpfc_151673")
    fsplbm.pp.deviance_genes(adata, 500)
    adata = log_normalise(adata[:, adata.var["highly_variable"]])
    models = {name: MODELS[name] for name in ("F-SpLBM", "F-LBM")}
    models["F-SpLBM, (6, 4) given"] = {"flavor": "paper", "n_domains": 6, "n_modules": 4}
    models["tissue flavor"] = {}
    return list(assess(adata, models, (7, 4), "annotation", seed))


def beside_paper(measured, data):
    printed = pd.read_csv(ROOT / "data" / "paper_figures.csv", index_col=["data", "method"]).loc[
        data
    ]
    means = measured.groupby("method", sort=False).mean(numeric_only=True)
    for method in dict.fromkeys([*means.index, *printed.index]):
        row = {"Method": method}
        for column in means.columns.intersection(list(COLUMNS)):
            ours, theirs = (table[column].get(method, np.nan) for table in (means, printed))
            row[COLUMNS[column]] = " ".join(
                form.format(value)
                for form, value in (("{:.2f}", ours), ("[{:.2f}]", theirs))
                if not np.isnan(value)
            )
        yield {name: row[name] for name in ("Method", *COLUMNS.values()) if name in row}


def main():
    runs = in_parallel(replicate, product(CASES, range(REPLICATES)))
    results = pd.DataFrame([row for run in runs for row in run])
    for case in CASES:
        own = results[(results["case"] == case) & ~results["method"].str.startswith("bound")]
        publish(f"case-{case}", beside_paper(own, f"case {case}"))
    variants = {f"F-SpLBM, bounds of {bound}": name for bound, name in BOUNDS.items()}
    rows = []
    for label, method in (variants | {"tissue flavor": "tissue flavor"}).items():
        row = {"Method": label}
        for case, own in results[results["method"] == method].groupby("case"):
            right = ((own["K"] == 3) & (own["L"] == 3)).mean()
            row[f"Case {case}"] = (
                f"{right:.0%}; {own['row_ari'].mean():.3f}; {own['column_ari'].mean():.3f}"
            )
        rows.append(row)
    publish("bounds", rows)
    runs = in_parallel(recipe, product(SEEDS))
    publish("recipe", beside_paper(pd.DataFrame([r for run in runs for r in run]), "DLPFC 151673"))

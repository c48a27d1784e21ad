"""The paper's Tables 1 to 4 and its DLPFC table, beside the printed figures."""

from itertools import islice, product
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans, SpectralCoclustering

import fsplbm
from fsplbm import metrics
from fsplbm._model.paper.search import Search

from .common import ROOT, fit, in_parallel, load_counts, log_normalise, publish
from .paper_steps import choosing, one_path, recording

# docs/reproduction.md states these three numbers.
REPLICATES = 8
REPLICATES_OF_BOUND_15 = 2
RECIPE_SEEDS = 2
CASES = (1, 2, 3, 4)
ALONE, PRINTED = "F-SpLBM, fusion alone", "F-SpLBM, one path"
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


def fits(adata, seed, **options):
    """Fit F-SpLBM and its variants in turn. They share the steps in which they do not differ."""

    def run(**more):
        return fit(adata, flavor="paper", random_state=seed, n_jobs=1, **options, **more)

    with recording() as steps:
        record = run()
    yield "F-SpLBM", record
    for name, choose, more in (
        (ALONE, lambda _: steps["fused"], {}),
        (PRINTED, lambda search: one_path(search, steps["first"]), {}),
        ("F-SpLBM, one Potts update", lambda _: steps["last"], {"spatial_update": "once"}),
        ("F-LBM", lambda _: steps["last"], {"beta": 0}),
    ):
        with choosing(choose):
            record = run(**more)
        yield name, record


def simulation_fits(adata, seed):
    yield from fits(adata, seed)
    options = {"flavor": "paper", "max_domains": 5, "max_modules": 5, "random_state": seed}
    with patch.object(Search, "exhaustive", remembered(Search.exhaustive)):
        for name, beta in (("SpLBM", None), ("LBM", 0)):
            yield name, fit(adata, selection="icl", beta=beta, n_jobs=1, **options)
    yield "tissue flavor", fit(adata, random_state=seed, n_jobs=1)


def remembered(function):
    results = []

    def first_result(*arguments):
        if not results:
            results.append(function(*arguments))
        return results[0]

    return first_result


def recipe_fits(adata, seed):
    yield from fits(adata, seed)
    options = {"random_state": seed, "n_jobs": 1}
    yield "F-SpLBM, (6, 4) given", fit(adata, 6, 4, flavor="paper", **options)
    yield "tissue flavor", fit(adata, **options)


def assess(adata, fitted, n_clusters, truth, seed):
    labels, counts, graph = {}, {}, None
    for name, record in fitted:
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
    adata = fsplbm.datasets.simulate(case, seed)
    rows = assess(adata, simulation_fits(adata, seed), (3, 3), "true_domain", seed)
    return [{"case": case, "bound": 10, **row} for row in rows]


def other_bound(case, seed, bound):
    fitted = fits(fsplbm.datasets.simulate(case, seed), seed, max_domains=bound, max_modules=bound)
    return [
        {"case": case, "bound": bound, "method": name, "K": own["n_domains"], "L": own["n_modules"]}
        for name, own in islice(fitted, 3)
    ]


def recipe(seed):
    adata = load_counts("dlpfc_151673_crop")
    fsplbm.pp.deviance_genes(adata, 500)
    adata = log_normalise(adata[:, adata.var["highly_variable"]])
    return list(assess(adata, recipe_fits(adata, seed), (7, 4), "annotation", seed))


def beside_paper(measured, data):
    printed = pd.read_csv(ROOT / "data" / "paper_figures.csv", index_col=["data", "method"]).loc[
        data
    ]
    # The paper's F-SpLBM is fusion alone.
    printed.loc[ALONE] = printed.loc["F-SpLBM"]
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


def table_of(function, cases):
    return pd.DataFrame([row for run in in_parallel(function, cases) for row in run])


def times_right(results):
    results = results.assign(right=(results["K"] == 3) & (results["L"] == 3))
    for method in (PRINTED, ALONE, "F-SpLBM"):
        for bound, own in results[results["method"] == method].groupby("bound"):
            yield {"Method": method, "Bounds": bound} | {
                f"Case {case}": f"{right.sum()} of {len(right)}"
                for case, right in own.groupby("case")["right"]
            }


def main():
    results = table_of(replicate, product(CASES, range(REPLICATES)))
    for case, own in results.groupby("case"):
        publish(f"case-{case}", beside_paper(own, f"case {case}"))
    cases = [
        *product(CASES, range(REPLICATES_OF_BOUND_15), [15]),
        *product(CASES, range(REPLICATES), [5]),
    ]
    publish("bounds", times_right(pd.concat([results, table_of(other_bound, cases)])))
    publish("recipe", beside_paper(table_of(recipe, product(range(RECIPE_SEEDS))), "DLPFC 151673"))

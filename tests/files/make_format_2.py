"""How commit 8444e1d made format_2.h5ad. It stands for a released format: do not write it again."""

from pathlib import Path

import numpy as np
from scipy import sparse

import fsplbm

if __name__ == "__main__":
    adata = fsplbm.datasets.simulate(4, n_spots=100, n_genes=60, n_samples=3, effect=0.8)
    adata.X = sparse.csr_matrix(adata.layers.pop("counts"))
    adata.layers["logged"] = np.log1p(adata.X.toarray()).astype(np.float32).round(1)
    adata.obs["known"] = adata.obs["true_domain"].cat.rename_categories(["A", "B", "C"])
    adata.obs.loc[np.arange(adata.n_obs) % 7 > 0, "known"] = np.nan
    shared = {"library_key": "sample", "max_domains": 5, "max_modules": 5}
    fsplbm.tl.coclust(adata, 3, 3, key_added="tissue", batch_key="sample", **shared)
    fsplbm.tl.coclust(adata, 3, 3, key_added="paper", flavor="paper", layer="logged", **shared)
    fsplbm.tl.coclust(adata, None, 3, key_added="steered", known_key="known", **shared)
    fsplbm.tl.merge(adata, ["B", "C"], "BC", key="steered")
    fsplbm.tl.split(adata, "BC", 2, key="steered")
    planted = adata.var_names[adata.var["true_module"] == "0"]
    for key in ("tissue", "paper", "steered"):
        fsplbm.tl.enrich(adata, {"planted": planted}, key=key)
        fsplbm.tl.compare(adata, "condition", key=key)
    adata.write_h5ad(Path(__file__).with_name("format_2.h5ad"), compression="gzip")

"""How format_1.h5ad was made. The file stands for a released format: do not write it again."""

from pathlib import Path

import numpy as np

import fsplbm

if __name__ == "__main__":
    adata = fsplbm.datasets.simulate(n_spots=144, n_genes=30)
    codes = adata.obs["true_domain"].cat.codes, adata.var["true_module"].cat.codes
    means = 2 * adata.uns.pop("true_block_means")[np.ix_(*codes)]
    adata.X = np.random.default_rng(0).normal(means).astype(np.float32)
    for flavor in ("tissue", "paper"):
        fsplbm.tl.coclust(
            adata, 3, 3, flavor=flavor, key_added=flavor, max_domains=5, max_modules=5
        )
        planted = adata.var_names[adata.var["true_module"] == "0"]
        fsplbm.tl.enrich(adata, {"planted": planted}, key=flavor)
    adata.write_h5ad(Path(__file__).with_name("format_1.h5ad"))

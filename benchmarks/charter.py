"""CellCharter on the first draw of each section, by its authors' recipe for transcriptomes.

It needs PyTorch, so it is in no extra: `pip install cellcharter scvi-tools`.
"""

import time

import pandas as pd

from fsplbm.metrics import ari

from .common import ROOT, SECTIONS, draw, load_counts, n_annotated
from .peers import prepared, silence

# scVI takes about an hour in all, and does not change with this package.
SCORES = ROOT / "data" / "cellcharter_scores.csv"
QUIET = {"accelerator": "cpu", "enable_progress_bar": False}


def domains(counts, n_domains):
    """scVI on the genes that BANKSY gets, three rings of neighbours, and a Gaussian mixture."""
    import cellcharter
    import scvi
    import squidpy

    adata = counts[:, prepared(counts).var_names].copy()
    scvi.settings.seed = 0
    scvi.model.SCVI.setup_anndata(adata)
    model = scvi.model.SCVI(adata)
    model.train(early_stopping=True, **QUIET)
    adata.obsm["X_scVI"] = model.get_latent_representation()
    squidpy.gr.spatial_neighbors(adata, coord_type="generic", delaunay=True)
    cellcharter.gr.remove_long_links(adata)
    cellcharter.gr.aggregate_neighbors(adata, n_layers=3, use_rep="X_scVI")
    mixture = cellcharter.tl.Cluster(n_domains, random_state=0, trainer_params=QUIET)
    mixture.fit(adata, use_rep="X_cellcharter")
    return mixture.predict(adata, use_rep="X_cellcharter")


def main():
    """Add the sections that the file lacks, so that an interrupted run goes on."""
    rows = pd.read_csv(SCORES).to_dict("records") if SCORES.exists() else []
    for name in (name for name in SECTIONS if name not in {row["section"] for row in rows}):
        if name.startswith("slideseq"):  # these would take hours without a GPU
            continue
        counts, start = draw(load_counts(name), 0), time.process_time()
        with silence():
            score = ari(counts.obs["annotation"].to_numpy(), domains(counts, n_annotated(counts)))
        seconds = round(time.process_time() - start)
        rows.append({"section": name, "ari": round(score, 4), "cpu_seconds": seconds})
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(SCORES, index=False)

"""The report's size, and the time to export a large result beside the time to fit it."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import fsplbm

from .common import fit, publish, seconds
from .scale import DATA

CASES = ["simulated cells", "kidney, 2 µm bins, twice"]


def plot(adata, path):
    fsplbm.pl.summary(adata, show=False)
    plt.savefig(path)
    plt.close()


def measure(adata):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        row = {
            "Fit, seconds": seconds(fit, adata),
            "Export, seconds": seconds(fsplbm.io.export, adata, folder),
            "Save, seconds": seconds(adata.write_h5ad, folder / "saved.h5ad"),
            "Plot, seconds": seconds(plot, adata, folder / "plotted.png"),
            "Modules": adata.uns["fsplbm"]["n_modules"],
            "Report, MB": (folder / "report.html").stat().st_size / 1e6,
        }
        fsplbm.io.read_labels(adata, folder.glob("viewers/*.geojson"), key_added="back")
    # A spot that no outline holds counts as wrong.
    back = adata.obs["back"].cat.codes
    return row | {"GeoJSON ARI": f"{fsplbm.metrics.ari(adata.obs['fsplbm_domain'], back):.3f}"}


def main():
    rows = []
    for name in CASES:
        measure(DATA[name](0.01))  # imports and kernels
        for share in (0.1, 1.0):
            adata = DATA[name](share)
            rows.append({"Section": name, "Spots": f"{adata.n_obs:,}", **measure(adata)})
    publish("files", rows, digits=1)

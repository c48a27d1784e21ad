"""The guide's tables and pictures."""

import re

import matplotlib.pyplot as plt

import fsplbm

from .common import DOCS, fit, go_terms, publish

GENES = ["MBP", "NRGN", "NEFL", "ACTA2", "IGKC"]


def marker_lists():
    """Those that the guide shows."""
    code = re.search(r"^lists = \{.*?^\}", (DOCS / "guide.md").read_text("utf-8"), re.S | re.M)
    exec(code[0], names := {})
    return names["lists"]


def save(name):
    plt.savefig(DOCS / "images" / f"guide_{name}.png", dpi=80, bbox_inches="tight")
    plt.close()


def domain_rows(adata):
    markers = fsplbm.get.markers(adata, n_genes=4).groupby("domain")["gene"].agg(", ".join)
    for domain, spots in adata.obs.groupby("fsplbm_domain", observed=True):
        layers = spots["annotation"].value_counts(normalize=True)
        yield {
            "Domain": domain,
            "Markers": markers.get(domain, ""),
            "Name": ", ".join(spots["fsplbm_name"].dropna().unique()),
            "Published layers": ", ".join(layers.index[layers > 0.2]),
        }


def main():
    fit(adata := fsplbm.datasets.dlpfc("151673"))
    fsplbm.pl.spatial(adata, color=["domain", "annotation", "confidence"], show=False)
    save("domains")
    fsplbm.pl.markers(adata, show=False)
    save("markers")
    fsplbm.tl.annotate(adata, marker_lists())
    publish("guide-domains", domain_rows(adata))
    fsplbm.tl.enrich(adata, go_terms())
    fsplbm.pl.blocks(adata, show=False)
    save("blocks")
    modules = fsplbm.get.modules(adata, n_genes=4).drop(columns="note").fillna({"top_term": ""})
    publish("guide-modules", modules[modules["module"].isin(adata.var["fsplbm_module"][GENES])])

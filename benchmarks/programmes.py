"""How much of the tissue the modules explain, how steady they are, and how many genes are false."""

import numpy as np
from scipy import sparse
from sklearn.cluster import AgglomerativeClustering
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize, scale

from .common import SEEDS, fit, load_counts, publish, span

PANELS = {
    "starmap_visual_cortex": "sections",
    "merfish_hypothalamus_09": "sections",
    "osmfish_sscortex": "sections",
    "seqfish_embryo2": "unlabelled",
    "cosmx_lung_crop": "unlabelled",
}
TRANSCRIPTOMES = {
    "dlpfc_151673": "sections",
    "her2st_H1": "sections",
    "slideseq_cerebellum": "unlabelled",
    "visium_mouse_embryo": "unlabelled",
}


def dealt_in_two(adata, rng):
    one, other = adata.copy(), adata.copy()
    one.X.data = rng.binomial(adata.X.data.astype(int), 0.5).astype(adata.X.dtype)
    other.X = adata.X - one.X
    kept = np.ravel(one.X.sum(axis=1) > 0) & np.ravel(other.X.sum(axis=1) > 0)
    return one[kept].copy(), other[kept].copy()


def own_and_nearby(adata):
    """Standardised logs without their trend with depth, and the means of ten neighbours."""
    depths = np.asarray(adata.X.sum(axis=1), float)
    logs = np.log1p(adata.X.toarray() * np.median(depths) / depths)
    trend = np.vander(np.log(depths.ravel()), 3)
    own = scale(logs - trend @ np.linalg.lstsq(trend, logs)[0])
    return own, kneighbors_graph(adata.obsm["spatial"], 10) @ own / 10


def explained(targets, sources, modules):
    """The sum of squares of each column that its module's other columns predict."""
    total = 0.0
    for module in set(modules) - {-1}:
        members = sources[:, modules == module]
        mates = normalize(members.sum(axis=1, keepdims=True) - members, axis=0)
        total += (np.maximum((targets[:, modules == module] * mates).sum(axis=0), 0) ** 2).sum()
    return total


def ward(adata, count):
    own, nearby = own_and_nearby(adata)
    spatial = (own * nearby).mean(axis=0) > 3 / np.sqrt(5 * len(own))
    alike = np.corrcoef((nearby + own / 10)[:, spatial].T) - np.eye(spatial.sum())
    values, vectors = np.linalg.eigh(alike)
    places = normalize(vectors[:, -20:] * np.sqrt(values[-20:].clip(0)))
    modules = np.full(adata.n_vars, -1)
    modules[spatial] = AgglomerativeClustering(min(count, len(places))).fit_predict(places)
    return modules


def held_out_shares(name):
    """Fitted on half of the molecules, and judged on the rest: our share, and Ward's best."""
    seen, unseen = dealt_in_two(load_counts(name, PANELS[name]), np.random.default_rng(0))
    fit(seen)
    own, nearby = own_and_nearby(unseen)
    domains = seen.obs["fsplbm_domain"].cat.codes.to_numpy()
    table = normalize(np.eye(domains.max() + 1)[domains], axis=0).T @ own
    candidates = [seen.var["fsplbm_module"].cat.codes.to_numpy(), ward(seen, 10), ward(seen, 20)]
    for title, targets, sources, whole in (
        ("Spatial variance", own, nearby, (own * nearby).sum()),
        ("Domains' differences", table, table, (table**2).sum()),
    ):
        ours, *plain = (explained(targets, sources, modules) / whole for modules in candidates)
        yield title, ours, max(plain)


def held_out(name):
    shares = {title: f"{ours:.2f} ({plain:.2f})" for title, ours, plain in held_out_shares(name)}
    whole_fits = (fit(load_counts(name, PANELS[name]), random_state=seed) for seed in SEEDS)
    counts = span([each["n_modules"] for each in whole_fits])
    return {"Panel": name, **shares, "Modules, over five seeds": counts}


def false_share(adata, rng):
    """Half of the genes are permuted among spots of like depth. Their share of the module genes."""
    counts, null = adata.X.toarray(), rng.random(adata.n_vars) < 0.5
    adata.obs["depth"] = counts.sum(axis=1)
    for spots in np.array_split(np.argsort(counts.sum(axis=1)), 20):
        counts[np.ix_(spots, null)] = rng.permuted(counts[np.ix_(spots, null)], axis=0)
    adata.X = sparse.csr_matrix(counts)
    fit(adata, library_size_key="depth")
    return null[adata.var["fsplbm_module"].notna()].mean()


def main():
    publish("held-out", map(held_out, PANELS))
    rows = []
    for name, folder in (PANELS | TRANSCRIPTOMES).items():
        shares = [false_share(load_counts(name, folder), np.random.default_rng(s)) for s in (0, 1)]
        rows.append(
            {"Section": name, "Permuted genes among module genes": f"{np.mean(shares):.1%}"}
        )
    publish("permuted", rows)

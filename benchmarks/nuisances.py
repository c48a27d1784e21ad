"""Both comparisons under a real study's nuisances, and their power, on counts that were thinned."""

import warnings
from functools import cache

import pandas as pd

import fsplbm

from . import thinning
from .common import fit, in_parallel, load_counts, publish

# Each source's section, the region that is changed, and how many of its markers.
SOURCES = {
    "Visium": ("dlpfc_151673", "L3", 60),
    "MERFISH": ("merfish_hypothalamus_09", "MPA", 15),
    "Simulated": (None, "0", 15),
}
LEVEL = 0.05
N_COHORTS = 10  # and twice as many where nothing is to be found


@cache
def section_of(source):
    if name := SOURCES[source][0]:
        return load_counts(name)
    section = fsplbm.datasets.simulate(4, 0, n_spots=3600, n_genes=300)
    section.X, section.obs["annotation"] = section.layers["counts"], section.obs["true_domain"]
    return section


def fitted(cohort):
    fit(cohort, library_key="sample", n_jobs=1)
    return cohort


def discoveries(cohort, *, genes=False):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (fsplbm.tl.compare_genes if genes else fsplbm.tl.compare)(cohort, "condition")
    table = (fsplbm.get.gene_comparison if genes else fsplbm.get.comparison)(cohort)
    return table[table["p_adjusted"] <= LEVEL]


def domains_in(cohort, region):
    """The compared domains that hold a quarter of the controls' region, or lie mostly in it."""
    domains = cohort.obs.get("fsplbm_compared", cohort.obs["fsplbm_domain"])
    inside = cohort.obs["annotation"] == region
    holds = domains[inside & ~thinning.treated(cohort)].value_counts(normalize=True) >= 0.25
    chosen = holds | (inside.groupby(domains, observed=False).mean() >= 0.5)
    return chosen.index[chosen]


def shares_of_modules(cohort, genes):
    """How much of each module's weight lies on those genes."""
    weights, modules = cohort.var["fsplbm_weight"].abs(), cohort.var["fsplbm_module"]
    sums = pd.DataFrame({"own": weights * genes, "all": weights}).groupby(modules, observed=True)
    return sums["own"].sum() / sums["all"].sum()


def at_depth(source, seed, share):
    cohort = thinning.dealt(section_of(source), seed)
    cohort = fitted(thinning.shallower(cohort, share, seed) if share < 1 else cohort)
    return {
        "`compare` finds anything": len(discoveries(cohort)) > 0,
        "`compare_genes` finds anything": len(discoveries(cohort, genes=True)) > 0,
    }


def risen_genes(source, seed):
    """The fitted cohort with ten genes fourfold up in the region, and their mask."""
    section, region = section_of(source), SOURCES[source][1]
    genes, cohort = thinning.some_genes(section, 10, seed), thinning.dealt(section, seed)
    return fitted(thinning.scaled(cohort, thinning.treated(cohort, region), genes, 4, seed)), genes


def ten_genes(source, seed):
    cohort, genes = risen_genes(source, seed)
    found = discoveries(cohort, genes=True)
    true = found["gene"].isin(cohort.var_names[genes]) & (found["log2_fold_change"] > 0)
    there = found["domain"].isin(domains_in(cohort, SOURCES[source][1]))
    return {
        "genes found there": found["gene"][true & there].nunique() / genes.sum(),
        "discoveries that are false": (~true).sum() / max(len(found), 1),
    }


def one_module(source, seed):
    """A first fit gives the region's domain, and the module that marks it best.

    The second fit's modules are other sets, so "another" has under a tenth of its weight there.
    """
    cohort = thinning.dealt(section_of(source), seed)
    first = fitted(cohort.copy())
    domains = first.obs["fsplbm_domain"]
    domain = domains[first.obs["annotation"] == SOURCES[source][1]].mode()[0]
    blocks = fsplbm.get.blocks(first).set_index(["domain", "module"])
    genes = (first.var["fsplbm_module"] == blocks["mean"][domain].idxmax()).to_numpy()
    spots = thinning.treated(cohort) & (domains == domain).to_numpy()
    cohort = fitted(thinning.scaled(cohort, spots, genes, 0.5, seed))
    found = discoveries(cohort).query("kind == 'activity'")
    changed = found["module"].map(shares_of_modules(cohort, genes)) >= 0.1
    return {
        "its activity is found": (changed & (found["effect"] < 0)).any(),
        "another module is found": (~changed).any(),
    }


def halved_markers(source, seed):
    section, (_, region, count) = section_of(source), SOURCES[source]
    genes, cohort = thinning.top_genes(section, region, count), thinning.dealt(section, seed)
    cohort = fitted(thinning.scaled(cohort, thinning.treated(cohort, region), genes, 0.5, seed))
    found = discoveries(cohort)
    changed = found["module"].map(shares_of_modules(cohort, genes)) > 0
    there = found["domain"].isin(domains_in(cohort, region))
    return {
        "their activity is found": (changed & there & (found["effect"] < 0)).any(),
        "an abundance is found": (found["kind"] == "abundance").any(),
    }


def thinner_region(source, seed):
    region = SOURCES[source][1]
    cohort = fitted(thinning.narrower(thinning.dealt(section_of(source), seed), region))
    found = discoveries(cohort).query("kind == 'abundance' and effect < 0")
    return {"its abundance is found": found["domain"].isin(domains_in(cohort, region)).any()}


CASES = {
    "No change": (at_depth, 1),
    "Half the depth": (at_depth, 0.5),
    "A quarter of the depth": (at_depth, 0.25),
    "Ten genes fourfold up in the region": (ten_genes,),
    "One module halves in one domain": (one_module,),
    "The region's markers halve there": (halved_markers,),
    "The region is a third thinner": (thinner_region,),
}


def table(n_cohorts=N_COHORTS, sources=SOURCES):
    rows = []
    for name, (case, *more) in CASES.items():
        shares, seeds = {}, range(n_cohorts * (2 if case is at_depth else 1))
        for source in sources:
            outcomes = in_parallel(case, [(source, seed, *more) for seed in seeds])
            shares[source] = pd.DataFrame(outcomes).mean().map("{:.0%}".format)
        for outcome, row in pd.DataFrame(shares).iterrows():
            rows.append({"In the treated": name, "Cohorts": len(seeds), "Outcome": outcome, **row})
    return rows


def main():
    publish("nuisances", table())

"""Each tuned number, switched off, spoils something that holds with it."""

import inspect
import re

import numpy as np
import pytest
from support import accuracy, graph_of, lattice, small_tissue
from tissues import (
    bands,
    counts,
    drawn,
    in_fields,
    inputs_of,
    mixed_cells,
    n_domains,
    patients,
    quietly,
)

import fsplbm
from benchmarks import forms
from fsplbm._graph.groups import parts_along
from fsplbm._model.settings import Settings
from fsplbm._model.tissue import batches, fusion, tuning
from fsplbm._model.tissue.bins import Bins
from fsplbm._model.tissue.embedding import Embedding
from fsplbm._model.tissue.mixture import Gaussians, Sample
from fsplbm._model.tissue.residuals import Residuals
from fsplbm._model.tissue.smoothing import Start, smooth

CHECKS = []
DEFAULTS = {n: own.default for n, own in inspect.signature(fsplbm.tl.coclust).parameters.items()}


def needs(**switched_off):
    def register(check):
        CHECKS.extend((name, value, check) for name, value in switched_off.items())
        return check

    return register


def rng():
    return np.random.default_rng(0)


def record(adata, *numbers, **options):
    return quietly(adata, *numbers, **options).uns["fsplbm"]


@needs(SLOPE_PER_OVERDISPERSION=np.inf)
def nearly_poisson_counts_get_a_flat_logarithm():
    return record(bands(20))["tissue"]["slope"] < 0.5


@needs(FEWEST_BINS=1)
def a_shallow_section_keeps_its_resolution():
    adata = quietly(bands(60, 10, gap=2, depth=25, n_genes=2000))
    return accuracy(adata) > 0.9 and not adata.uns["fsplbm"]["tissue"]["n_sums"]


@needs(BIN_GAIN=1e6)
def broad_bands_in_nearly_empty_spots_are_binned():
    adata = quietly(bands(300, gap=0.6, depth=0.5, n_genes=24))
    return adata.uns["fsplbm"]["tissue"]["n_sums"] > 0 and accuracy(adata) > 0.7


@needs(MOST_COMPONENTS=2)
def six_domains_with_a_module_each_are_found():
    return accuracy(quietly(bands(count=6))) > 0.95


@needs(LEAST_Z=0.0)
def noise_has_no_spatial_pattern():
    return not record(drawn(np.zeros((900, 1))))["spatial"]


@needs(HALF_WEIGHT_SIGNAL=1e-9)
def a_few_markers_outweigh_many_flat_genes():
    truth = (lattice(30)[:, 0] < 15).astype(int)
    adata = drawn(np.outer(truth, np.arange(1000) < 6) * 1.2, truth, 1500, 1000)
    weights = quietly(adata, 2).varm["fsplbm_patterns"][:, 0] ** 2
    return weights[:6].sum() / weights.sum() > 0.9


@needs(POOLING_SLACK=1.0)
def clear_narrow_bands_are_pooled_little():
    return record(bands(count=8, gap=1.5))["pooling"] <= 2


@needs(PRIOR_SPOTS=0)
def a_covariance_from_few_spots_is_well_conditioned():
    values = rng().normal(size=(25, 20)).astype(np.float32)
    return np.linalg.cond(Sample(values).by_label(np.arange(25) % 2).covariance) < 10


@needs(MOST_WITNESSES=np.inf)
def many_spots_do_not_make_a_flat_direction_decisive():
    values = (rng().normal(size=(90_000, 2)) * [1, 0.01]).astype(np.float32)
    return np.linalg.cond(Sample(values).by_label(np.zeros(90_000, int)).covariance) < 30


@needs(STRONGEST_VOTE=1e6)
def lone_cells_of_another_type_stay_in_their_domain():
    truth = lattice(40)[:, 0].astype(int) // 10
    types = np.where((own := rng()).random(1600) < 0.03, own.integers(4, size=1600), truth)
    return accuracy(quietly(drawn(1.5 * np.eye(4)[types], truth), 4)) > 0.98


def test_domains_do_not_slide_into_cell_types():
    assert accuracy(quietly(mixed_cells(0.65), 4)) > 0.75


@needs(FAR_DOMAIN=1e6)
def a_faint_strip_that_fusion_found_is_not_worn_away():
    truth = (lattice(60)[:, 0] % 20 < 4).astype(int)
    values = (rng().normal(size=(3600, 2)) + 0.3 * truth[:, None]).astype(np.float32)
    spots = Embedding(values, graph_of(lattice(60)), 2, True)
    bins = Bins.of(spots, np.zeros(3600, int), 1)
    settings = Settings.checked(DEFAULTS | {"beta": 0.8})
    posterior = smooth(spots, bins, Start.near(truth, bins), settings)[0].posterior
    return posterior[truth == 1, 1].mean() > 0.9


def gradient(side=40, strength=1.0):
    x, y = lattice(side).T / side
    return drawn(strength * np.column_stack([x, y, 0 * x, 0 * x]))


@needs(TREND_DIRECTIONS=20)
def a_gradient_among_clear_bands_is_cut_little():
    x, y = lattice(48).T
    activity = np.column_stack([1.5 * np.eye(8)[x.astype(int) // 6], y / 24, x * y / 1200, 0 * y])
    return n_domains(quietly(drawn(activity))) == 8


@needs(NEAR_TIE=0.0)
def a_flat_criterion_gives_a_steady_number():
    gains = np.array([np.nan, 9, 1, 1, 1, 1, 0.1])
    counts = [
        fusion._best_count(gains, np.full(7, price), tuning.NEAR_TIE) for price in (0.99, 1.01)
    ]
    return np.ptp(counts) <= 1


@needs(TREND_GAIN=0.0)
def a_gradient_is_not_cut_into_many_domains():
    return n_domains(quietly(gradient())) <= 4


@needs(LEAST_GAIN=-0.01)
def many_cells_buy_no_further_domains():
    return n_domains(quietly(bands(140, 2, n_genes=24))) == 2


@needs(OUTLINE_PARAMETERS=0)
def weak_bands_in_small_sections_are_seldom_cut_further():
    found = [
        n_domains(quietly(fsplbm.datasets.simulate(3, seed), n_modules=1)) for seed in range(8)
    ]
    return found.count(3) >= 6


@needs(THIN=np.inf)
def a_border_is_no_domain():
    truth = np.clip((lattice(40)[:, 0] - 18.5) / 2, 0, 1).round(1)
    truth = np.where((truth > 0) & (truth < 1), 0.5, truth)
    return n_domains(quietly(drawn(np.outer(truth, [1.5, 0, 0])))) == 2


@needs(OWN_COVARIANCE=0.0)
def a_small_distant_pair_costs_less_than_under_the_shared_covariance():
    means = np.array([[0, 0], [1.0, 0], [0, 50], [10, 50]])
    costs = fusion.fusion_costs(Gaussians(np.array([980, 980, 20, 20]), means, np.eye(2)))
    return costs[2, 3] < 1.6 * costs[0, 1]


def with_speck(radius, side, height):
    points = lattice(side)
    truth = points[:, 0].astype(int) * 3 // side
    truth[np.linalg.norm(points - 0.48 * side, axis=1) < radius] = 3
    return drawn(np.diag([0.5, 0.5, 0.5, height, 0])[truth], truth, 600, 600)


@needs(RARE_SHARE=0.0)
def more_tissue_does_not_make_a_rare_domain_cheaper_to_fuse():
    models = [Gaussians(np.array([n, 100]), 3 * np.eye(2), np.eye(2)) for n in (6000, 600_000)]
    crop, slide = (fusion.fusion_costs(model)[0, 1] for model in models)
    return slide > 0.9 * crop


def test_a_small_distinct_domain_is_found():
    assert n_domains(quietly(counts(250_000, 300, 200, 6, bands=True, speck=0.0005))) == 7


@needs(OUTLIERS=0)
def a_few_outliers_are_no_domain():
    return n_domains(quietly(with_speck(2.9, 100, 2))) == 3


@needs(SURPLUS_SIZE=2.0)
def a_surplus_domain_goes_to_a_speck_and_not_to_half_of_a_slope():
    x, y = lattice(40).T
    truth = np.where(np.hypot(x - 8, y - 8) < 1.5, 2, x >= 20)
    activity = np.column_stack([np.diag([1, 1, 0.5])[truth], (x >= 20) * y / 150, 0 * y])
    return accuracy(quietly(drawn(activity, truth), 3)) > 0.99


def evidence(outside=0.0, between=3.0, halves=3.0, side=24, wider=0.0, named=False):
    """For two sections whose mean genes, components and halves differ by these amounts."""
    points, sections = np.tile(lattice(side), (2, 1)), np.arange(2 * side**2) // side**2
    graph = graph_of(points + 100 * sections[:, None])
    means = np.outer([1, -1], [1.0] + [outside] * 49)
    upper = parts_along(graph, sections, 2) % 2
    pooled = between * sections + halves * upper + rng().normal(size=len(points))
    pooled *= 1 + wider * sections
    profiles = 100 * np.eye(50, 1)
    return batches.island_evidence(means, profiles, pooled[:, None], sections, graph, named=named)


@needs(OUTSIDE_SHARE=np.inf)
def a_shift_in_other_genes_is_removed():
    return evidence(outside=1).shifted == 1 and evidence().shifted == 0


@needs(FEWEST_MATCHED=1)
def small_cores_are_not_laid_over_each_other():
    return evidence(outside=1, side=8).shifted == 0


@needs(BETWEEN_SHARE=1e-9)
def sections_of_one_mix_are_lined_up():
    return evidence(between=0.5).shifted == 1


@needs(BEYOND_HALVES=np.inf)
def sections_that_differ_far_more_than_their_halves_are_lined_up():
    return evidence(halves=0).shifted == 1


@needs(DISTORTING=1e-9, HALVES_SHARE=np.inf, UNLIKE=1e-9)
def only_large_shifts_of_unlike_and_evenly_mixed_sections_are_centred():
    cases = [(1, 0, 9), (0.1, 0, 9), (1, 3, 9), (1, 0, 0)]
    found = [evidence(outside, 3, halves, wider=wider) for outside, halves, wider in cases]
    return [case.distorted for case in found] == [1, 0, 0, 0]


@needs(NAMED_BATCHES=1.0)
def named_batches_are_centred_on_less_evidence():
    unnamed, named = (evidence(0.15, 9, 0.3, wider=4, named=named) for named in (False, True))
    return unnamed.distorted < 0.5 < named.distorted


@needs(UNMISTAKABLE=np.inf)
def many_sections_with_large_foreign_shifts_are_lined_up():
    graph = graph_of(np.tile(lattice(12), (20, 1)) + 100 * (np.arange(2880) // 144)[:, None])
    sections, signs = np.arange(2880) // 144, (-1) ** np.arange(20)
    pooled = signs[sections] + 0.3 * (parts_along(graph, sections, 2) % 2) + rng().normal(size=2880)
    means, profiles = np.outer(signs, [1.0] + [0.2] * 49), 20 * np.eye(50, 1)
    return batches.island_evidence(means, profiles, pooled[:, None], sections, graph).shifted == 1


def test_many_pieces_of_one_gradient_are_not_laid_over_each_other():
    adata, options = forms.cores(gradient(80, 2.0), rng(), across=6)
    assert record(adata, **options)["tissue"]["technical"] < 0.5


@needs(SHARED_VARIANCE=0.0)
def a_gene_that_is_off_in_a_batch_is_not_magnified():
    adata = bands(20)
    adata.X[1:200, 0] = 0
    residuals = Residuals(inputs_of(adata), 1.0).rescaled(np.arange(400) // 200, 1.0)
    return np.abs(residuals.dot(np.eye(120, 1))).max() < 4


def test_distorted_domains_get_a_rounder_covariance():
    adata = quietly(patients(), library_key="patient")
    isotropy = adata.uns["fsplbm"]["tissue"]["isotropy"]
    values = (rng().normal(size=(9000, 2)) * [1, 10]).astype(np.float32)
    model = Sample(values, isotropy=isotropy).by_label(np.zeros(9000, int))
    assert np.linalg.cond(model.covariance) < 5


@needs(BORDER_JUMP=np.inf)
def borders_along_seams_are_not_levelled():
    return not record(in_fields(bands()), batch_key="fov")["tissue"]["corrections"].any()


@needs(TWINS=1e-9)
def a_domain_is_not_split_by_slide():
    adata, options = forms.cores(counts(), rng(), slide_effect=0.7)
    return n_domains(quietly(adata, **options)) == 4


@needs(DISTORTED_TWINS=1e-9)
def patients_near_twins_are_fused_first():
    model = Gaussians(np.ones(3), np.array([[0, 0], [1.0, 0], [0, 1.05]]), np.eye(2))
    posterior, patient = np.eye(3)[[0, 1, 2, 2]], np.array([0, 1, 0, 1])
    shares = [fusion._unconfounded(model, posterior, patient, own)[0, 1] for own in (0, 1)]
    return shares == [1, 0]


@needs(STEEP_SEAMS=np.inf)
def fields_that_differ_strongly_are_no_domains():
    adata = in_fields(bands(60, 3, gap=0.3, depth=3000, n_genes=1500), 0.5, across=4)
    return accuracy(quietly(adata, batch_key="fov")) > 0.8


@needs(STEP=0.0)
def a_cut_through_a_gradient_is_called_one():
    return set(fsplbm.get.borders(quietly(gradient(), 3))["kind"]) == {"gradient"}


@needs(UNFORESEEN=0.0)
def no_label_is_certain():
    return quietly(small_tissue()).obs["fsplbm_confidence"].max() < 0.99


@pytest.mark.parametrize(("name", "off", "check"), CHECKS, ids=[check[0] for check in CHECKS])
def test_each_number_is_needed(monkeypatch, name, off, check):
    assert check()
    monkeypatch.setattr(tuning, name, off)
    assert not check()


def test_no_number_lacks_a_check():
    numbers = inspect.getsource(tuning).partition("\n# Modules\n")[0]
    numbers = re.sub(r"\n# Steering\n.*?(?=\n# \w+\n\n)", "", numbers, flags=re.S)
    assert set(re.findall(r"^([A-Z_]+) =", numbers, re.M)) == {name for name, *_ in CHECKS}

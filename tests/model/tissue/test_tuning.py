"""Each tuned number, switched off, spoils something that holds with it."""

import inspect
import re

import numpy as np
import pytest
from support import accuracy, graph_of, lattice, small_tissue
from tissues import bands, counts, drawn, n_domains, quietly

import fsplbm
from benchmarks import forms
from fsplbm._model.tissue import batches, fusion, tuning
from fsplbm._model.tissue.mixture import Gaussians, Sample

CHECKS = []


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
    return accuracy(quietly(bands(60, 6, gap=2, depth=15, n_genes=2000))) > 0.9


@needs(BIN_GAIN=np.inf)
def broad_bands_in_nearly_empty_spots_are_binned():
    adata = quietly(bands(250, gap=0.8, depth=2, n_genes=24))
    return adata.uns["fsplbm"]["tissue"]["n_sums"] > 0 and accuracy(adata) > 0.9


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


def mixed_cells(share=0.35):
    """Bands in which many cells are of another band's type."""
    truth = lattice(40)[:, 0].astype(int) // 10
    types = np.where(rng().random(1600) < share, rng().integers(4, size=1600), truth)
    return drawn(1.5 * np.eye(4)[types], truth)


@needs(BORROWED=0.0)
def domains_do_not_slide_into_cell_types():
    return accuracy(quietly(mixed_cells(0.6), 4)) > 0.75


@needs(STRONGEST_VOTE=1.0)
def lone_cells_of_another_type_stay_in_their_domain():
    return accuracy(quietly(mixed_cells(0.08), 4)) > 0.95


@needs(FAR_DOMAIN=1e6)
def domains_stay_where_fusion_put_them():
    return accuracy(quietly(mixed_cells(0.6), 4)) > 0.75


def gradient(side=40, strength=1.0):
    x, y = lattice(side).T / side
    return drawn(strength * np.column_stack([x, y, 0 * x, 0 * x]))


@needs(TREND_DIRECTIONS=20)
def a_gradient_among_clear_bands_is_not_cut():
    x, y = lattice(48).T
    activity = np.column_stack([0.8 * np.eye(6)[x.astype(int) // 8], y / 60, 0 * y])
    return n_domains(quietly(drawn(activity))) == 6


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


def with_speck(radius, side=150):
    points = lattice(side)
    truth = points[:, 0].astype(int) * 3 // side
    truth[np.linalg.norm(points - 0.48 * side, axis=1) < radius] = 3
    return drawn(np.diag([0.5, 0.5, 0.5, 1.2, 0])[truth], truth, 600, 600)


@needs(RARE_SHARE=0.0)
def a_small_distinct_domain_is_found():
    return n_domains(quietly(counts(250_000, 300, 200, 6, bands=True, speck=0.0005))) == 7


def test_a_few_outliers_are_no_domain():
    assert n_domains(quietly(with_speck(2.1))) == 3


def share_removed(outside, between, halves):
    """For two sections whose means, patterns and halves differ by these amounts."""
    points, sections = lattice(20)[:200], np.arange(200) // 100
    graph = graph_of(points + 100 * sections[:, None])
    means = np.outer([1, -1], [1.0] + [outside] * 49)
    pooled = between * sections + halves * (points[:, 0] > 9) + rng().normal(size=200)
    return batches.technical_share(means, np.eye(50, 1), pooled[:, None], sections, graph)


@needs(OUTSIDE_SHARE=np.inf)
def a_shift_in_other_genes_is_removed():
    return share_removed(1, 3, 3) == 1 and share_removed(0, 3, 3) == 0


@needs(BETWEEN_SHARE=1e-9)
def sections_of_one_mix_are_lined_up():
    return share_removed(0, 0.5, 3) == 1


@needs(HALVES_RATIO=1e-9)
def sections_that_differ_far_more_than_their_halves_are_lined_up():
    return share_removed(0, 1.5, 0) == 1


@needs(X=1e-9)
def a_domain_is_not_split_by_slide():
    adata, options = forms.cores(counts(seed=1), rng(), slide_effect=0.7)
    return n_domains(quietly(adata, **options)) == 4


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

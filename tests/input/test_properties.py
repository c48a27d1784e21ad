import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

import fsplbm
from fsplbm._model.result import Blocks, Genes, Result

# The refusals that docs/input.md lists for small, finite input.
DOCUMENTED = ("No gene varies", "No two spots are neighbours", "is more than the")


@st.composite
def problems(draw):
    shape = draw(st.integers(2, 40)), draw(st.integers(1, 12))
    values = draw(
        st.one_of(
            arrays(np.int64, shape, elements=st.integers(0, 30)),
            arrays(np.float32, shape, elements=st.floats(-1e4, 1e4, width=32)),
            st.integers(0, 999).map(
                lambda seed: np.random.default_rng(seed).gamma(0.5, size=shape)
            ),
        )
    )
    per_spot = {
        "coordinates": draw(
            st.one_of(
                arrays(np.int64, (shape[0], draw(st.integers(1, 3))), elements=st.integers(0, 6)),
                st.just(np.column_stack(np.divmod(np.arange(shape[0]), 5))),
            )
        ),
        "sections": draw(st.none() | arrays(np.int8, shape[0], elements=st.integers(0, 2))),
    }
    model = fsplbm.FSpLBM(
        draw(st.none() | st.integers(1, 4)),
        draw(st.none() | st.integers(1, 4)),
        flavor=draw(st.sampled_from(["tissue", "paper"])),
        beta=draw(st.sampled_from([None, 0, 1.5])),
        max_domains=5,
        max_modules=4,
        n_init=1,
    )
    return model, draw(st.sampled_from([np.asarray, sparse.csr_matrix]))(values), per_spot


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(problems())
def test_small_input_ends_in_a_proper_result_or_a_documented_error(problem):
    model, values, per_spot = problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            model.fit(values, **per_spot)
        except ValueError as error:
            assert any(cause in str(error) for cause in DOCUMENTED), error
            return
    for array in (model.posterior_, model.scores_, model.block_means_, model.block_errors_):
        assert np.isfinite(array).all()
    np.testing.assert_allclose(model.posterior_.sum(axis=1), 1, atol=1e-5)
    assert model.posterior_.min() >= 0
    assert len(set(model.row_labels_)) == model.n_domains_ == (model.n_domains or model.n_domains_)
    assert (
        model.column_labels_.max() + 1 == model.n_modules_ == (model.n_modules or model.n_modules_)
    )


def test_a_near_tie_keeps_its_domain_in_single_precision():
    posterior = np.array([[1, 0], [1, 0], [0.5 - 1e-12, 0.5 + 1e-12]])
    genes, blocks = Genes(np.zeros(1, int), *np.ones((4, 1))), Blocks(*np.ones((3, 2, 1)))
    result = Result(posterior, np.ones((3, 1)), genes, blocks, None, 0, 0, np.ones(1), True, False)
    assert result.sorted_by_size().domains.tolist() == [0, 0, 1]

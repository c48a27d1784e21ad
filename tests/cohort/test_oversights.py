import pytest
from cohorts import assign, planted

from fsplbm import tl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def with_columns(**columns):
    adata = planted(sizes=(6, 6), n_spots=60)
    for name, values in columns.items():
        assign(adata, name, list(values))
    return adata


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("donor", "aaabbbcccddd", "donors that gave several.*`sample_key='donor'`"),
        ("PatientID", "aabcdefghijk", "donors that gave several"),
        ("who", [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6], "donors that gave several"),
        ("mouse_id", "aabbccaabbcc", "donors that gave several"),
        ("mouse", "abcdefabcdef", "seen under several conditions"),
        ("batch", "aaaaaabbbbbb", "coincide with the condition.*No test can tell"),
        ("x", ["run1"] * 6 + ["run2"] * 6, "coincide with the condition"),
        ("seq_run", "aaabbbcccddd", "`sample_key='seq_run'` to test between the runs"),
        ("slide", "aaaaabbbbbbb", "mostly coincide.*`covariates='slide'`"),
    ],
)
def test_a_column_that_was_not_passed_is_named(name, values, message):
    with pytest.warns(UserWarning, match=rf"`obs\['{name}'\]` looks like .*{message}"):
        tl.compare(with_columns(**{name: values}), "condition")


def test_the_donor_is_named_once_and_not_what_repeats_it():
    adata = with_columns(age=[61] * 3 + [45] * 3 + [70] * 3 + [52] * 3, donor="aaabbbcccddd")
    with pytest.warns(UserWarning, match="'donor'") as caught:
        tl.compare(adata, "condition")
    assert len(caught) == 1
    tl.compare(adata, "condition", sample_key="donor")


def test_harmless_and_passed_columns_are_not_named():
    adata = with_columns(
        treatment="aaaaaabbbbbb",
        day="aaaaaabbbbbb",
        case="aaaaaabbbbbb",
        dose="aaaaaabbbccc",
        patient_sex="fmfmfmfmfmfm",
        donor="abcdefghijkl",
        run="abcdefghijkl",
        batch="aaabbbaaabbb",
        slide="aaaaabbbbbbb",
    )
    tl.compare(adata, "condition", covariates="slide")
    assert "looks like" not in str(adata.uns["fsplbm"]["comparison"]["warnings"])

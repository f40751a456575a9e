import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ebdask
from ebdask.cli import main
from ebdask.model.prepare import census, encoder, roles
from tests.tables import codes, error, fit, make_table, message, shrunk

pytestmark = pytest.mark.usefixtures("one_thread")

ANSWERS = ["prior_mean", "posterior_mean", "posterior_sd", "lower", "upper", "prob_above", "lfsr"]
LEARNERS = ["auto", "xgboost", "linear", "knn", "mean"]
PRIORS = ["auto", "normal", "varying", "heavy_tailed", "sparse", "nonparametric"]


@pytest.mark.parametrize("prior", PRIORS)
def test_an_exact_row_is_itself_and_does_not_dominate(prior):
    table = make_table()
    table.loc[0, ["z", "se"]] = 9, 0
    found = shrunk(table, prior=prior)
    row = found.loc[0, ["status", "posterior_mean", "posterior_sd", "lower", "upper", "shrinkage"]]
    assert row.tolist() == ["exact", 9, 0, 9, 9, 0]
    np.testing.assert_allclose(found.prior_mean[1:], shrunk(table[1:]).prior_mean, atol=0.15)


@pytest.mark.parametrize(("z", "se"), [(np.nan, 1), (1e6, np.nan), (1e6, np.inf)])
def test_a_row_without_data_gets_the_prior_and_has_no_part_in_the_fit(z, se):
    table = make_table()
    table.loc[0, ["z", "se"]] = z, se
    result = fit(table)
    row = result.to_pandas().loc[0]
    assert (row.status, row.shrinkage, row.posterior_mean) == ("prior_only", 1, row.prior_mean)
    assert row.posterior_sd == pytest.approx(np.sqrt(row.prior_variance), rel=0.05)
    assert result.summary["rows_by_status"] == {"ok": 399, "exact": 0, "prior_only": 1}
    pd.testing.assert_frame_equal(result.to_pandas()[1:], shrunk(table[1:]))


@pytest.mark.parametrize(
    ("column", "value", "flags", "words"),
    [
        (
            "se",
            -1.0,
            "--estimate z --se se",
            "'se' has 2 negative values (first: -1.0 at id 7, in t.csv)",
        ),
        ("z", np.inf, "--estimate z --se se", "'z' has 2 infinite values (first: inf at id 7"),
        (
            "z",
            "n.s.",
            "--estimate z --se se",
            "'z' has 2 non-numeric values (first: 'n.s.' at id 7",
        ),
        ("id", None, "--estimate z --se se", "'id' has 2 missing values (first: row 7 counting"),
        ("s", 11, "--successes s --trials 10", "'s' has 2 excessive values (first: 11"),
    ],
)
def test_impossible_values_are_refused_or_get_the_prior(tmp_path, column, value, flags, words):
    table = make_table(60).assign(s=lambda t: t.id % 9).astype({column: object})
    table.loc[[7, 30], column] = value
    table.to_csv(tmp_path / "t.csv", index=False)
    command = ["run", str(tmp_path / "t.csv"), str(tmp_path / "out"), "--id", "id", *flags.split()]
    refused = CliRunner().invoke(main, command)
    assert (refused.exit_code, words in refused.output) == (2, True), refused.output
    assert not (tmp_path / "out").exists()
    assert CliRunner().invoke(main, [*command, "--bad-rows", "prior_only"]).exit_code == 0
    result = ebdask.read(tmp_path / "out")
    assert result.to_pandas().query("status == 'prior_only'").index.tolist() == [7, 30]
    assert words in message(result, "bad_rows")


def test_repeated_ids_are_kept_in_one_fold():
    table = make_table().assign(id=lambda t: t.id % 150)
    result = fit(table)
    found = result.to_pandas()
    assert found.estimate.tolist() == table.z.tolist()
    assert found.groupby("id").fold.nunique().max() == 1
    assert "250 rows" in message(result, "repeated_ids")


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS)
def test_uninformative_covariates_are_noted_and_change_nothing(learner):
    table = make_table(200)
    odd = {
        "xone": 1,
        "xnone": np.nan,
        "xtwin": table.x1,
        "xname": table.id.astype(str),
        "xsame": "a",
    }
    result = fit(table.assign(**odd), learner=learner)
    pd.testing.assert_frame_equal(result.to_pandas(), shrunk(table, learner=learner))
    notes = " ".join(result.summary["notes"])
    for words in ("'xone' is constant", "'xnone' is empty", "duplicates 'x1'", "'xname' is unique"):
        assert words in notes


def test_infinite_covariates_count_as_missing():
    table = make_table()
    result = fit(table.assign(x1=table.x1.mask(table.id < 3, -np.inf)))
    pd.testing.assert_frame_equal(
        result.to_pandas(), shrunk(table.assign(x1=table.x1.mask(table.id < 3)))
    )
    assert result.summary["notes"] == ["Covariate 'x1' has 3 infinite values, treated as missing."]


def test_columns_that_clash_with_ours_are_renamed():
    table = make_table().assign(fold="mine", input_fold=1, Status=2.5)
    result = fit(table, keep=["fold", "input_fold", "Status", "se"])
    first = result.to_pandas().iloc[0, 1:5].to_dict()
    assert first == {
        "input_input_fold": "mine",
        "input_fold": 1,
        "input_Status": 2.5,
        "input_se": table.se[0],
    }
    assert "Column 'se' is written as 'input_se'." in result.summary["notes"]


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS)
def test_other_units_give_the_same_answer(learner):
    table = make_table(200).eval("z = z + 20")  # A point mass at 0 would not move with an offset.
    expected = shrunk(table, learner=learner, threshold=20)
    for factor, offset in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        changed = table.assign(z=table.z * factor + offset, se=table.se * factor)
        changed = changed.assign(x1=table.x1 * factor + offset)
        found = shrunk(changed, learner=learner, threshold=20 * factor + offset)
        for column in ("posterior_mean", "lower"):
            np.testing.assert_allclose(
                (found[column] - offset) / factor, expected[column], atol=1e-3
            )
        np.testing.assert_allclose(found.prob_above, expected.prob_above, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["auto", "xgboost", "linear"])
def test_wild_estimates_stay_put_and_leave_the_others_alone(learner):
    table = make_table(600)
    wild = table.assign(z=table.z + 1e6 * table.id.isin([5, 6, 7]) - 1e6 * (table.id == 8))
    result, others = fit(wild, learner=learner), ~table.id.between(5, 8)
    found = result.to_pandas()
    np.testing.assert_allclose(found.posterior_mean[~others], wild.z[~others], atol=1e-3, rtol=0)
    clean = shrunk(table, learner=learner)
    assert error(found[others], table[others]) < 1.02 * error(clean[others], table[others])
    assert codes(result) == ["gross_outliers"]


@pytest.mark.parametrize("learner", LEARNERS)
def test_ten_rows_are_enough(learner):
    result = fit(make_table(10), learner=learner, covariates="x1")
    assert np.isfinite(result.to_pandas()[ANSWERS]).all(axis=None)
    assert "pooled" in message(result, "small_folds")


def test_nine_rows_are_too_few_for_a_richer_prior():
    with pytest.raises(ebdask.InputError, match=r"9 usable rows of 12.* for prior 'sparse'"):
        fit(make_table(12).assign(z=lambda t: t.z.mask(t.id < 3)), prior="sparse")


def test_any_two_groups_are_split_but_one_is_refused():
    table = make_table(30)
    for other in range(1, 13):
        found = shrunk(table.assign(g=(table.id % 2) * other), group="g", keep="g")
        assert found.groupby("g").fold.nunique().tolist() == [1, 1]
        assert found.fold.nunique() == 2
    with pytest.raises(ebdask.InputError, match="share one group"):
        fit(table.assign(g=0), group="g")


@pytest.mark.parametrize(("learner", "prior"), list(zip([*LEARNERS, "auto"], PRIORS, strict=True)))
@pytest.mark.parametrize("value", [0, 3.5])
def test_equal_estimates_come_back_unchanged(learner, prior, value):
    found = shrunk(make_table(120).assign(z=value), learner=learner, prior=prior)
    np.testing.assert_allclose(found.posterior_mean, value, atol=1e-3 if prior == "sparse" else 0)


def test_limits_are_named(monkeypatch):
    wide = pd.DataFrame(np.ones((12, roles.MAX_COVARIATES + 1))).add_prefix("x")
    with pytest.raises(ebdask.InputError, match="limit is 2,000"):
        fit(wide.assign(id=1, z=1, se=1))
    for module in (census, encoder):
        monkeypatch.setattr(module, "MAX_LEVELS", 50)
    with pytest.raises(ebdask.InputError, match="'xmany' has 50 levels or more"):
        fit(make_table().assign(xmany=lambda t: (t.id // 2).astype(str)))


ODD_NUMBERS = st.sampled_from([0, 1, -1, 1e-300, 1e-30, 1e30, 1e300, np.nan, np.inf, -np.inf])


@st.composite
def odd_jobs(draw):
    table = make_table(draw(st.sampled_from([40, 14, 130, 10, 9, 0])), draw(st.integers(0, 5)))
    table["n"], table["s"] = 5.0, table.id % 4.0
    for column in draw(
        st.lists(st.sampled_from(["z", "se", "x1", "x2", "n", "s", "id"]), max_size=3)
    ):
        every = draw(st.sampled_from([1, 2, 7, 200]))
        table[column] = (
            table[column].astype(float).mask(table.index % every == 0, draw(ODD_NUMBERS))
        )
    table["xlevel"] = table.xlevel.mask(table.x3 > 0, draw(st.sampled_from([None, "", "é", "a"])))
    noise = [{}, {"se": None, "sd": "se", "count": "n"}, {"se": None, "variance": "se"}]
    noise.append({"estimate": None, "se": None, "successes": "s", "trials": "n"})
    return table, draw(st.sampled_from(noise)) | {
        "learner": draw(st.sampled_from(LEARNERS)),
        "prior": draw(st.sampled_from(PRIORS)),
        "folds": draw(st.sampled_from([5, 2, 1, 12])),
        "interval": draw(st.sampled_from(["posterior", "robust"])),
        "group": draw(st.sampled_from([None, "xlevel"])),
        "bad_rows": draw(st.sampled_from(["prior_only", "error"])),
    }


def grounds_for_refusal(table, options):
    """By the manual: the words of a refusal that must come, and of those that may."""
    z, se, n, s = table.z, table.se, table.n, table.s
    if "trials" in options:
        is_bad, has_data = (s < 0) | (n < 0) | (n > 1e15) | (s > n), s.notna() & (n > 1e-15)
    else:
        is_bad = (z.abs() > 1e60) | (se < 0)
        has_data = z.notna() & (se < (1e120 if "variance" in options else 1e60))
    if "sd" in options:
        is_bad |= (n < 0) | (n > 1e15)
        has_data = (has_data | (z.notna() & se.isna() & (n <= 1))) & (n > 1e-15)
    is_bad |= table.id.isna()
    usable = table[has_data & ~is_bad]
    if options["folds"] == 1 and options["learner"] not in ("linear", "mean"):
        return "only valid for learner", []
    if is_bad.any() and options["bad_rows"] == "error":
        return "set bad_rows to 'prior_only'", []
    if len(usable) < (3 if options["prior"] in ("auto", "normal") else 10):
        return f"has {len(usable)} usable row", []
    keys = usable.xlevel.fillna(usable.id.astype(str)) if options["group"] else usable.id
    possible = {
        "share one group": len(usable) - keys.value_counts().max() < 3,
        "the noise is unknown": "sd" in options
        and not ((usable.n > 1) & (usable.se > 1e-60)).any(),
    }
    return None, [words for words, holds in possible.items() if holds]


@pytest.mark.slow
@settings(max_examples=250)
@given(odd_jobs())
def test_odd_tables_get_finite_answers_unless_the_manual_refuses_them(job):
    table, options = job
    certain, possible = grounds_for_refusal(table, options)
    if certain:
        with pytest.raises(ebdask.InputError, match=certain):
            fit(table, **options)
        return
    try:
        found = shrunk(table, **options)
    except ebdask.InputError as refusal:
        if any(words in str(refusal) for words in possible):
            return
        raise
    assert len(found) == len(table)
    assert np.isfinite(found[[*ANSWERS, "prior_variance"]]).all(axis=None)
    assert found[["shrinkage", "prob_above", "lfsr"]].stack().between(0, 1).all()
    assert found.posterior_mean.between(found.lower, found.upper).all()

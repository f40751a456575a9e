"""Words, marks and numbers that stand for a withheld value, in text and in typed tables."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from tests.io.read.reading import load

ESTIMATES, MARGINS = [41_000, 52_500, 38_250, 61_000, 47_300], [5_100, 6_200, 4_300, 9_400, 7_500]


def column(write, cells, **roles):
    text = "n\tx\n" + "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells))
    loaded = load(write(text), ["x"], **roles)
    return loaded.data["x"], loaded.notes


@pytest.fixture(params=["csv", "parquet", "frame"])
def shrink_with(request, tmp_path):
    """Shrinks five sound rows and the given ones."""

    def shrink(rows, kind, **options):
        sound = zip(ESTIMATES, MARGINS, strict=True)
        table = pd.DataFrame([*rows, *sound], columns=["income", "moe"]).astype(kind)
        if request.param != "frame":
            path = tmp_path / f"table.{request.param}"
            getattr(table, f"to_{request.param}")(path, index=False)
        data = table if request.param == "frame" else path
        return ebdask.shrink(data, estimate="income", margin="moe", margin_level=0.9, **options)

    return shrink


WORDS = [("-", "**"), ("N", "N"), ("(X)", "(X)"), ("2,500-", "***"), ("250,000+", "***")]
WORDS += [("Suppressed", "Not Available"), ("Unreliable", "900"), ("2,500-", "900")]
WORDS += [("‡", "†"), ("Too Few to Report", "PrivacySuppressed")]
CODES = [(-666666666, -222222222), (-999999999, 900), (-888888888, 900), (2499, -333333333)]


@pytest.mark.parametrize(
    ("withheld", "controlled", "kind"), [(WORDS, "*****", str), (CODES, -555555555, float)]
)
def test_withheld_rows_get_the_prior_and_controlled_ones_are_exact(
    shrink_with, withheld, controlled, kind
):
    result = shrink_with([(50_000, controlled), *withheld], kind)
    rows = result.to_pandas()
    assert rows.status.tolist() == ["exact", *["prior_only"] * len(withheld), *["ok"] * 5]
    assert (rows.posterior_mean[0], rows.se[0]) == (50_000, 0)
    assert rows.estimate.tolist()[-5:] == ESTIMATES
    assert rows.posterior_mean.between(38_000, 61_000).all()
    assert "1 controlled estimate" in " ".join(result.summary["notes"])


def test_missing_outranks_the_controlled_code(shrink_with):
    result = shrink_with([(50_000, -555555555)], float, missing=[-555555555])
    assert result.to_pandas().status[0] == "prior_only"


def test_another_word_is_still_refused(shrink_with):
    with pytest.raises(ebdask.InputError, match="1 non-numeric value"):
        shrink_with([("Suppressed", "1"), ("soon", "1")], str)


@pytest.mark.parametrize("kind", [np.float32, np.int64])
def test_a_census_code_in_a_covariate_is_missing(kind):
    generator = np.random.default_rng(0)
    x = generator.integers(0, 9, 60)
    table = pd.DataFrame({"z": x + generator.normal(size=60), "x": x.astype(kind)})
    coded, blank = table.copy(), table.astype(float)
    coded.loc[:5, "x"], blank.loc[:5, "x"] = kind(-666666666), np.nan
    options = {"estimate": "z", "se": 1, "covariates": "x", "learner": "linear"}
    first, second = (ebdask.shrink(data, **options).to_pandas() for data in (coded, blank))
    np.testing.assert_allclose(first.posterior_mean, second.posterior_mean, rtol=1e-5)


@pytest.mark.parametrize(
    ("cells", "as_estimate", "as_covariate"),
    [
        (["7.5", "Suppressed", "12.5 (Unreliable)"], [7.5, None, 12.5], [7.5, None, 12.5]),
        (["900", "100-", "4000+"], [900, None, None], [900, None, 4000]),
        (["30.5", "10.0-"], [30.5, None], [30.5, None]),
        (["±1.5", "+/-2"], [1.5, 2], [1.5, 2]),
        (["1", "2", "X"], [1, 2, None], ["1", "2", "X"]),
        (["1.5", "2.25-"], [1.5, -2.25], [1.5, -2.25]),
        (["1-", "2-", "3-", "4-", "5"], [-1, -2, -3, -4, 5], [-1, -2, -3, -4, 5]),
        (["*", "**", "***"], [None] * 3, ["*", "**", "***"]),
    ],
)
def test_a_codes_reading_depends_on_the_role(write, small_blocks, cells, as_estimate, as_covariate):
    assert column(write, cells * 40, numeric=["x"])[0] == as_estimate * 40
    assert column(write, cells * 40)[0] == as_covariate * 40


def test_each_reading_is_noted(write):
    _, notes = column(write, ["900", "2,500-", "(X)"], numeric=["x"])
    assert "bounds such as '2,500-' are read as missing" in notes
    assert "codes such as '(X)' are read as missing" in notes
    assert "'1.5-' are read as negative" in column(write, ["1.5-"])[1]


def test_a_kept_column_keeps_its_words(write):
    path = write("z,deaths\n1,Suppressed\n2,12\n4,100-\n")
    rows = ebdask.shrink(path, estimate="z", se=1, keep="deaths").to_pandas()
    assert rows.deaths.tolist() == ["Suppressed", "12", "100-"]

import numpy as np
import pytest

from ebdask.report.methods import resolving, rounded, with_margin
from tests.report.odd_runs import ODD_RUNS, fit, table


def test_the_plot_shows_the_runs_own_numbers():
    result = fit(table(), prior="normal")
    errors, before, after, sure, _, _ = result.plot().axes
    rows, summary = result.to_pandas(), result.summary

    risks = [summary["risk"][m]["value"] for m in ("raw", "grand_mean", "regression", "shrunk")]
    assert [bar.get_width() for bar in errors.patches] == pytest.approx(risks)
    np.testing.assert_allclose(before.lines[0].get_xydata(), rows[["se", "estimate"]])
    np.testing.assert_allclose(after.lines[0].get_xydata(), rows[["se", "posterior_mean"]])
    assert before.get_ylim() == after.get_ylim()

    curves, dots = sure.lines[::2], sure.lines[1::2]
    for (_, fold), curve, dot in zip(rows.groupby("fold"), curves, dots, strict=True):
        noise, squares = fold.se**2, (fold.estimate - fold.prior_mean) ** 2
        best = fold.prior_variance.iloc[0]
        least, *direct = (
            np.mean(noise + noise**2 * (squares / (a + noise) - 2) / (a + noise))
            for a in (best, *curve.get_xdata())
        )
        np.testing.assert_allclose(curve.get_ydata() + least, direct, atol=1e-4)
        assert dot.get_xdata()[0] == pytest.approx(best)


def test_calibration_shows_in_which_band_the_noise_is_overstated():
    data = table(4000)
    noisiest = data.se > data.se.quantile(7 / 8)
    *_, spread = (
        fit(data.assign(se=data.se.mask(noisiest, 10 * data.se)), prior="normal", criterion="ml")
        .plot()
        .axes
    )
    *honest, overstated = spread.lines[-1].get_ydata()
    assert honest == pytest.approx([1] * 7, abs=0.12)
    assert overstated < 0.2


def test_a_huge_error_does_not_squash_the_other_bars():
    result = ODD_RUNS["gross_outlier"]()
    errors, raw = result.plot().axes[0], result.summary["risk"]["raw"]["value"]
    assert result.summary["risk"]["regression"]["value"] > 1e6 * raw
    assert raw < errors.get_xlim()[1] < 2 * raw
    assert "off the scale →" in [text.get_text() for text in errors.texts]


def test_equal_noise_gives_histograms_of_every_row():
    _, before, after, *_ = ODD_RUNS["equal_variances"]().plot().axes
    assert [axes.patches[0].get_data().values.sum() for axes in (before, after)] == [400, 400]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (-0.0, "0"),
        (0.012345, "0.0123"),
        (999.9, "1,000"),
        (-123456, "−123,000"),
        (1.234e-7, "1.23e−7"),
        (2e24, "2e24"),
    ],
)
def test_rounded(value, text):
    assert rounded(value) == text


def test_margins_and_tables_keep_the_digits_that_matter():
    assert with_margin(3.2354, 0.094) == "3.24 ± 0.09"
    assert with_margin(3.2354, 0.00094) == "3.24 ± 0.00094"
    assert with_margin(2.29e-9, 1.23e-10) == "2.29e−9 ± 1.2e−10"
    assert resolving([0, -2.5, 40])(1e9 + 0.126) == "1,000,000,000.13"
    assert resolving([2e-12])(1.23456e-11) == "1.235e−11"

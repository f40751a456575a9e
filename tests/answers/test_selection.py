import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import ebdask
from ebdask.cli import main
from tests.tables import fit, make_table


@pytest.fixture(scope="module")
def result():
    table = make_table(100_000)
    table[["z", "truth"]] -= 2
    return fit(dd.from_pandas(table.assign(xbend=table.x2**2), 7), keep="truth")


@pytest.mark.parametrize("top", [1, 1000, 99_999, 200_000])
def test_the_top_rows_are_those_of_a_full_sort(result, top):
    expected = result.to_pandas().sort_values("posterior_mean", ascending=False).head(top)
    selection = result.select(top=top)
    assert selection.to_pandas().id.tolist() == expected.id.tolist()
    assert selection.claimed_total == pytest.approx(expected.estimate.sum())
    assert selection.corrected_total == pytest.approx(expected.posterior_mean.sum())


def test_the_corrected_total_escapes_the_winners_curse(result):
    selection = result.select(top=1000)
    true = selection.estimates.truth.sum().compute()
    assert selection.corrected_total == pytest.approx(true, rel=0.03)
    assert selection.claimed_total > 1.2 * true


@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_the_largest_set_at_a_false_sign_rate(result, rate):
    chances = np.sort(1 - result.to_pandas().prob_above)
    selection = result.select(false_sign_rate=rate)
    assert selection.count == np.sum(np.cumsum(chances) <= rate * np.arange(1, len(chances) + 1))
    realised = (selection.to_pandas().truth <= 0).mean()
    assert realised == pytest.approx(rate, abs=3 * np.sqrt(rate / selection.count))


def test_ties_are_broken_in_input_order_and_a_selection_can_be_empty():
    tied = fit(dd.from_pandas(make_table(60).assign(z=-3.0, se=0.0), 4))
    assert tied.select(top=20).to_pandas().id.tolist() == list(range(20))
    assert len(tied.select(false_sign_rate=0.05).to_pandas()) == 0
    with pytest.raises(ebdask.InputError, match="either"):
        tied.select()


def test_a_selection_cautions_only_where_its_figures_could_mislead():
    def cautions(table, **options):
        return str(fit(table, **options).select(false_sign_rate=0.05)).splitlines()[2:]

    table = make_table()
    assert cautions(table) == []
    assert "neither is a combined effect" in cautions(table.eval("z = exp(z)"), scale="log")[0]
    filled = table.assign(z=table.z.mask(table.id < 30, -999))
    assert "until warning 'filler_values'" in cautions(filled)[0]
    counts = table.assign(k=np.random.default_rng(0).poisson(5, len(table)), expected=5.0)
    as_counts = {"estimate": None, "se": None, "events": "k", "exposure": "expected"}
    assert "Every rate is above 0" in cautions(counts, **as_counts)[0]
    [repeated] = cautions(counts, **as_counts, threshold=1)
    assert repeated.startswith("Warning [zero_prior_variance]")


def test_the_command_writes_the_chosen_rows(result, tmp_path):
    result.write(tmp_path / "run")
    command = [
        "select",
        str(tmp_path / "run"),
        "--top",
        "25",
        "--output",
        str(tmp_path / "top.parquet"),
    ]
    assert str(result.select(top=25)) in CliRunner().invoke(main, command).output
    assert (
        pd.read_parquet(tmp_path / "top.parquet").id.tolist()
        == result.select(top=25).to_pandas().id.tolist()
    )
    assert CliRunner().invoke(main, command).exit_code == 2


@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_support_is_benjamini_and_hochbergs_and_bounds_an_untrusted_selection(direction):
    table = make_table(3000).eval("z = z - 1.5")
    t = (table.z - 0.5) / table.se
    p_values = stats.norm.sf({"up": t, "down": -t, "both": t.abs()}[direction])
    p_values = p_values * (2 if direction == "both" else 1)
    for name, is_trusted in (("se", True), ("variance_of_z", False)):
        given = dd.from_pandas(table.rename(columns={"se": name}), 3)
        run = fit(given, se=name, estimate="z", threshold=0.5)
        assert run.summary["trusted"] is is_trusted
        for how, rate in (({"false_sign_rate": 0.1}, 0.1), ({"top": 900}, 0.05)):
            chosen = run.select(**how, direction=direction)
            is_own = stats.false_discovery_control(p_values) <= rate
            assert chosen.supported == is_own[chosen.to_pandas().id].sum() > 0
            assert (chosen.supported == chosen.count) == (not is_trusted and "top" not in how)
            assert chosen.warnings == run.summary["warnings"]
            assert all(warning["message"] in str(chosen) for warning in chosen.warnings)

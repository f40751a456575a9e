"""Units, time and windows, against plain linear algebra and against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import ebdask
from ebdask.model.structure.units.process import Process, Series
from ebdask.model.structure.units.windows import smoother
from pipelines import panels
from pipelines.benchmarks.unit_worlds import OPTIONS, PLATFORM, platform, units
from tests.tables import codes, message

TIME = {"time": "time"}


def fit(table, **options):
    return ebdask.shrink(table, **OPTIONS | options)


def error(estimates, table):
    return float(((np.asarray(estimates) - table.truth) ** 2).mean())


def coverage(found, table):
    return table.truth.between(found.lower, found.upper).mean()


def covariances(time, sd, process):
    """Of the effects and of the noise. A window's average is taken over a fine grid."""
    lag = np.abs(np.subtract.outer(time, time))
    overlap, offsets = np.eye(len(time)), np.zeros(1)
    if process.window:
        overlap = (1 - lag / process.window).clip(0)
        offsets = np.subtract.outer(*[(np.arange(150) + 0.5) / 150 * process.window] * 2).ravel()

    def decay(lag):
        return np.exp(-np.abs(np.add.outer(lag, offsets)) / process.memory).mean(axis=-1)

    effects = process.level + process.drift * decay(lag) / decay(0) + process.own * overlap
    return effects, np.outer(sd, sd) * overlap


@pytest.mark.parametrize(
    "process", [Process(0.5, 0, 0.2, 1), Process(0.5, 0.8, 0.2, 3), Process(0.5, 0.8, 0.2, 3, 4)]
)
def test_each_row_is_conditioned_on_all_that_is_free_of_its_own_noise(process):
    random, unit = np.random.default_rng(0), np.repeat(range(4), [1, 2, 7, 11])
    time, sd = random.uniform(0.3, 2, len(unit)).cumsum(), random.uniform(0.5, 2, len(unit))
    is_seen = np.arange(len(unit)) % 5 != 4
    residual = random.standard_normal(len(unit)) * is_seen
    solved = smoother(Series(unit, time, residual, np.where(is_seen, sd**2, np.inf)), process)
    found = solved.left_out()
    for index in range(4):
        own = np.flatnonzero(unit == index)
        (effects, noise), seen = covariances(time[own], sd[own], process), is_seen[own]
        total = (effects + noise)[np.ix_(seen, seen)]
        density = multivariate_normal(cov=total).logpdf(residual[own][seen])
        density += seen.sum() * np.log(2 * np.pi) / 2
        assert solved.log_likelihoods[index] == pytest.approx(density, abs=2e-3)
        posterior = effects - effects[:, seen] @ np.linalg.solve(total, effects[seen])
        sums = posterior.sum(axis=1) - np.diag(posterior)
        assert found.covariance_sums[own] == pytest.approx(sums, abs=2e-3)
        for place, row in enumerate(own):
            # Each other estimate, less its share of this row's.
            contrasts = np.eye(len(own))
            contrasts[:, place] -= seen[place] * noise[place] / noise[place, place]
            contrasts = contrasts[seen & (own != row)]
            crossed = contrasts @ effects[place]
            gain = np.linalg.solve(contrasts @ (effects + noise) @ contrasts.T, crossed)
            expected = gain @ contrasts @ residual[own], effects[place, place] - gain @ crossed
            assert (found.mean[row], found.variance[row]) == pytest.approx(expected, abs=2e-3)


def test_segments_reach_the_oracle_in_a_fit_and_in_new_tests():
    table, new = units(400, 0), units(400, 1)
    result = fit(table)
    for rows, run in ((table, result), (new, result.model.score(new))):
        found, risk = run.to_pandas(), run.summary["risk"]["shrunk"]
        assert error(found.posterior_mean, rows) < 1.05 * error(rows.oracle, rows)
        assert 0.93 < coverage(found, rows) < 0.98
        assert abs(risk["value"] - error(found.posterior_mean, rows)) < 2.5 * risk["se"]
        assert found.fold.groupby(rows.unit).nunique().eq(1).all()
        assert run.summary["warnings"] == []


@pytest.mark.parametrize("window", [1, 5])
def test_a_panel_reaches_the_oracle_though_no_covariate_has_its_shocks(window):
    table = units(400, 0, drift=0.4, shock=0.1, window=window)
    found = fit(table, **TIME, window=window).to_pandas()
    assert error(found.posterior_mean, table) < 1.04 * error(table.oracle, table)
    assert 0.93 < coverage(found, table) < 0.97


def test_windows_that_are_not_named_withdraw_the_run():
    result = fit(units(300, 0, drift=0.2, window=5), **TIME)
    assert not result.summary["trusted"]
    assert "'window'" in message(result, "shared_noise")


def test_rows_that_share_nothing_lose_nothing():
    table = units(400, 0, level=0, own=0.5)
    pooled, plain = (fit(table, unit=unit).to_pandas() for unit in ("unit", ()))
    assert error(pooled.posterior_mean, table) < 1.01 * error(plain.posterior_mean, table)


@pytest.mark.parametrize("options", [{}, TIME, {"symmetric": True}])
def test_signs_are_safe_where_most_units_have_no_effect(options):
    table = units(1000, 0, rows=8, shape="sparse")
    result = fit(table, keep="truth", **options)
    chosen = result.select(false_sign_rate=0.05, direction="both").to_pandas()
    assert len(chosen) > 600
    assert (chosen.truth * chosen.posterior_mean <= 0).mean() < 0.07
    assert error(result.to_pandas().posterior_mean, table) < 0.7 * error(table.oracle, table)
    assert result.summary["trusted"]


@pytest.mark.parametrize("seed", range(3))
def test_units_without_any_effect_select_nothing(seed):
    result = fit(units(200, seed, level=0, own=0), **TIME)
    assert result.select(false_sign_rate=0.05, direction="both").to_pandas().empty


@pytest.mark.slow
def test_forecasts_allow_for_the_unknown_shock():
    covers, totals = [], []
    for seed in range(25):
        table = units(60, seed, drift=0.2, shock=0.5)
        is_last = table.time == table.time.max()
        found = fit(table.assign(z=table.z.mask(is_last)), **TIME, learner="mean").to_pandas()
        covers.append(coverage(found[is_last], table[is_last]))
        totals.append(found.posterior_sd[is_last].mean())
    assert np.mean(covers) > 0.92
    # The oracle's sd is about 0.87. Without the shock it would be 0.5.
    assert 0.8 < np.mean(totals) < 1.1


@pytest.mark.slow
def test_a_total_allows_for_the_errors_that_a_units_rows_share():
    covers = []
    for seed in range(20):
        chosen = fit(units(300, seed, rows=20), keep="truth", prior="normal").select(top=100)
        covers.append(
            chosen.corrected_lower < chosen.to_pandas().truth.sum() < chosen.corrected_upper
        )
    assert sum(covers) >= 17


def in_form(table, form):
    """The table with its noise in this form, its true effects, and the options."""
    random, nothing = np.random.default_rng(0), {"estimate": None, "se": None}
    if form == "shares":
        truth = 1 / (1 + np.exp(2 - table.truth))
        table = table.assign(k=random.binomial(20, truth), truth=truth)
        return table, nothing | {"successes": "k", "trials": 20}
    if form in ("events", "withheld"):
        table = table.assign(k=random.poisson(3 * np.exp(table.truth)), truth=np.exp(table.truth))
        options = nothing | {"events": "k", "exposure": 3}
        if form == "events":
            return table, options
        return table.assign(k=table.k.mask(table.k.between(1, 2))), options | {"withheld": "1-2"}
    if form == "estimated errors":
        return table.assign(se=table.se * np.sqrt(random.chisquare(6, len(table)) / 6)), {"df": 6}
    if form == "counts alone":
        return table.assign(n=4 / table.se**2), {"se": None, "count": "n"}
    if form == "dispersion":
        return table.assign(se=table.se / 2), {"dispersion": "estimate"}
    return table.assign(z=np.exp(table.z), truth=np.exp(table.truth)), {"scale": "log"}


@pytest.mark.parametrize(
    "form",
    ["shares", "events", "withheld", "estimated errors", "counts alone", "dispersion", "ratios"],
)
def test_every_form_of_noise_gains_from_time(form):
    table, options = in_form(units(600, 0, drift=0.3), form)
    pooled, plain = (fit(table, **options, **more).to_pandas() for more in (TIME, {"unit": ()}))
    assert error(pooled.posterior_mean, table) < 0.75 * error(plain.posterior_mean, table)
    assert 0.92 < coverage(pooled, table) < 0.98


@pytest.mark.parametrize("unit", [["test", "variant"], "test"])
def test_a_platforms_whole_table_runs_in_one_command(unit):
    table = platform(150, 0)
    options = PLATFORM | {"noise_correlation": 0.3}
    pooled, apart = (ebdask.shrink(table, **options | {"unit": u}).to_pandas() for u in (unit, ()))
    assert error(pooled.posterior_mean, table) < 0.6 * error(apart.posterior_mean, table)
    is_arm = pooled.status != "control"
    assert 0.93 < coverage(pooled[is_arm], table[is_arm]) < 0.98
    assert pooled.fold.groupby(table.test).nunique().eq(1).all()
    contests = [table.test, table.segment, table.metric]
    assert pooled.prob_best.groupby(contests).sum().to_numpy() == pytest.approx(1)


def test_segments_under_one_control_do_not_count_as_independent():
    table = platform(60, 0).query("metric == 'm0'")
    result = ebdask.shrink(table, **PLATFORM | {"group": "test"})
    assert "units_alone" in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "window"), [(panels.sales, None), (panels.rolling_sales, 5)])
def test_a_real_panel_beats_its_unit_as_a_covariate(draw, window, data_folder):
    panel = draw(data_folder, 0)
    found = ebdask.shrink(panel.table, **panel.options, unit="unit", **TIME, window=window)
    covariates = [*panel.options["covariates"], "unit"]
    before = ebdask.shrink(panel.table, **panel.options | {"covariates": covariates})
    errors = [panel.error(each.to_pandas().posterior_mean) for each in (found, before)]
    assert errors[0] < 0.91 * errors[1]
    assert 0.93 < panel.covers(found.to_pandas()).mean() < 0.97
    assert any("as 'unit'" in note for note in before.summary["notes"])


def test_a_symmetric_fit_turns_with_its_units():
    table = units(200, 0, shape="t3")
    model = fit(table, symmetric=True).model
    found, turned = (model.predict(table.assign(z=sign * table.z)) for sign in (1, -1))
    pd.testing.assert_series_equal(turned.posterior_mean, -found.posterior_mean)

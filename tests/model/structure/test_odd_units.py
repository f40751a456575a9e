"""Units and times that are odd or wrong each get a defined answer."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ebdask
from pipelines.benchmarks.unit_worlds import OPTIONS, PLATFORM, platform, units
from tests.tables import codes

QUICK = OPTIONS | {"time": "time", "learner": "mean", "prior": "normal"}
PANEL = units(60, 0, rows=8, drift=0.5)
MONTHS = pd.to_datetime({"year": 2020, "month": PANEL.time - 1999, "day": 13})


def fit(table=PANEL, **options):
    return ebdask.shrink(table, **QUICK | options)


def means(table=PANEL, **options):
    return fit(table, **options).to_pandas().posterior_mean.to_numpy()


@pytest.mark.parametrize(
    "times",
    [
        PANEL.time.astype(str),
        PANEL.time.astype("category"),
        1e9 + 86_400 * PANEL.time,
        MONTHS,
        MONTHS.dt.date,
        *(
            MONTHS.dt.strftime(way)
            for way in ("%Y-%m-%d", "%d/%m/%Y", "%d %B %Y", "%Y-%m", "%b %Y")
        ),
        PANEL.time.map(lambda time: f"{2020 + time % 2000 // 4}Q{time % 4 + 1}"),
        PANEL.time.map(lambda time: f"{time - 4}-{time}"),
    ],
    ids=lambda times: str(times[0]),
)
def test_a_time_may_be_spelled_in_many_ways(times):
    table = PANEL.assign(time=times)
    result = fit(table)
    assert result.to_pandas().posterior_mean.to_numpy() == pytest.approx(means(), abs=0.03)
    pd.testing.assert_frame_equal(result.model.predict(table), result.to_pandas())


def test_windows_of_dates_count_in_their_usual_step():
    table = units(60, 0, rows=8, drift=0.5, window=3)
    as_dates = means(table.assign(time=MONTHS), window=3)
    assert as_dates == pytest.approx(means(table, window=3), abs=0.05)


def test_dates_in_an_id_of_a_text_file_keep_their_spelling(tmp_path):
    PANEL.assign(time=MONTHS.dt.strftime("%m/%d/%Y")).to_csv(path := tmp_path / "panel.csv")
    found = fit(path, id=["unit", "time"]).to_pandas()
    assert found.time[0] == "01/13/2020"
    assert found.posterior_mean.to_numpy() == pytest.approx(means(), abs=0.03)


@pytest.mark.parametrize(
    ("changes", "options", "sentence"),
    [
        ({}, {"unit": ()}, "'time' needs 'unit'"),
        ({}, {"time": None, "window": 3}, "'window' needs 'time'"),
        ({}, {"unit": ["unit", "time"]}, "without their 'time'"),
        ({}, {"time": "z"}, "what is being estimated"),
        ({}, {"sequential": True}, "cannot be used with 'sequential'"),
        ({}, {"selected_by": "z > -9"}, "cannot be used with 'selected_by'"),
        ({"unit": 1}, {}, "share one group, unit or id"),
        ({}, {"group": "time"}, "split over groups"),
        ({"time": PANEL.time.astype(str).mask(PANEL.id == 7, "soon")}, {}, "'soon' at id 7"),
        ({"time": PANEL.time.map("01/0{}/2020".format).str.replace("0200", "")}, {}, "time|order"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, options, sentence):
    with pytest.raises(ebdask.InputError, match=sentence):
        fit(PANEL.assign(**changes), **options)


@pytest.mark.parametrize("group", [PANEL.unit // 3, PANEL.id // 2], ids=["wider", "narrower"])
def test_a_fold_holds_whole_units_and_whole_groups(group):
    table = PANEL.assign(g=group)
    found = fit(dd.from_pandas(table, npartitions=3), group="g").to_pandas()
    assert all(found.fold.groupby(table[key]).nunique().eq(1).all() for key in ("unit", "g"))
    assert found.posterior_mean.to_numpy() == pytest.approx(means(), abs=0.25)


@pytest.mark.parametrize("window", [None, 3])
@pytest.mark.parametrize(
    "changes",
    [
        {"time": PANEL.time // 2},
        {"time": 2000},
        {"time": np.nan},
        {"time": PANEL.time.mask(PANEL.id % 5 == 0)},
        {"time": np.random.default_rng(0).random(len(PANEL))},
        {"unit": PANEL.unit.mask(PANEL.id % 5 == 0)},
        {"z": PANEL.z.mask(PANEL.unit % 4 == 0)},
        {"se": PANEL.se.mask(PANEL.id % 3 == 0, 0)},
        {"se": 0},
        {"z": PANEL.z.mask(PANEL.id == 9, 1e9)},
        {"z": PANEL.z * 1e-30, "se": PANEL.se * 1e-30},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_odd_rows_keep_their_place_and_get_finite_answers(changes, window):
    table = PANEL.assign(**changes)
    found = fit(table, window=window, prior="auto").to_pandas()
    assert found.id.tolist() == table.id.tolist()
    assert np.isfinite(found[["posterior_mean", "lower", "upper", "prob_above"]]).all(axis=None)
    assert found.posterior_mean[table.se == 0].tolist() == table.z[table.se == 0].tolist()
    assert (found.posterior_mean[table.id != 9].abs() < 5 * table.z.abs().quantile(0.99)).all()


def test_blank_units_and_times_are_noted():
    is_blank = PANEL.id % 5 == 0
    result = fit(PANEL.assign(unit=PANEL.unit.mask(is_blank), time=PANEL.time.mask(PANEL.id == 1)))
    notes, sd = " ".join(result.summary["notes"]), result.to_pandas().posterior_sd
    assert "96 blank units" in notes
    assert "1 missing time" in notes
    assert sd[is_blank].mean() > 1.1 * sd[~is_blank].mean()


def test_units_of_one_row_are_a_plain_table():
    table = units(1500, 0, rows=1)
    result = fit(table, time=None)
    assert codes(result) == ["units_alone"]
    plain = means(table, unit=(), time=None)
    errors = [
        ((each - table.truth) ** 2).mean() for each in (result.to_pandas().posterior_mean, plain)
    ]
    assert errors[0] < 1.01 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, "time"])
def test_one_huge_unit_does_not_set_the_others_prior(time):
    random, small = np.random.default_rng(0), units(300, 0)
    truth = random.normal(2, 0.03**0.5, 300_000)
    huge = pd.DataFrame({"unit": -1, "se": 1.0, "truth": truth, "z": random.normal(truth)})
    table = pd.concat([small, huge.assign(time=2000 + huge.index % 12)], ignore_index=True)
    found = fit(table.assign(id=table.index), time=time).to_pandas()
    errors = (found.posterior_mean - table.truth) ** 2
    assert errors[table.unit >= 0].mean() < 1.1 * ((small.oracle - small.truth) ** 2).mean()
    assert errors[table.unit < 0].mean() < 1.1 * 0.03 / 1.03


def test_the_unit_is_not_also_a_covariate():
    table = PANEL.assign(unit=PANEL.unit.astype(str))
    result = fit(table, covariates="unit", learner="auto")
    assert any("is the unit" in note for note in result.summary["notes"])


def assert_alike(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (units(200, 0, drift=0.3, shock=0.1), OPTIONS | {"time": "time", "covariates": "x"}),
        (units(200, 0, shape="sparse", window=3), OPTIONS | {"time": "time", "window": 3}),
        (platform(60, 0), PLATFORM | {"noise_correlation": 0.3, "learner": "mean"}),
    ],
)
def test_rows_in_any_order_and_partitions_get_the_same_answers(table, options, on_cluster, request):
    expected, mixed = (
        ebdask.shrink(table, **options).to_pandas(),
        table.sample(frac=1, random_state=0),
    )
    if on_cluster:
        request.getfixturevalue("client")
    frame = dd.from_pandas(mixed.reset_index(drop=True), npartitions=7)
    found = ebdask.shrink(frame, **options).to_pandas()
    assert_alike(found.reset_index(drop=True), expected.loc[mixed.index].reset_index(drop=True))


@pytest.mark.slow
def test_a_metric_of_a_few_huge_units_is_fitted_beside_one_of_many_small_ones():
    small, huge = units(12_000, 0), units(8, 1, rows=1, own=0).drop(columns=["z", "oracle"])
    huge = huge.loc[huge.index.repeat(40_000)].assign(unit=lambda rows: -1 - rows.unit)
    huge["z"] = np.random.default_rng(0).normal(huge.truth, huge.se)
    table = pd.concat([small.assign(metric="a"), huge.assign(metric="b")], ignore_index=True)
    found = fit(table.assign(id=table.index), metric="metric", time=None).to_pandas()
    errors = ((found.posterior_mean - table.truth) ** 2).groupby(table.metric).mean()
    assert errors["a"] < 1.03 * ((small.oracle - small.truth) ** 2).mean()
    assert errors["b"] < 0.005

"""`ebdask check INPUT` with no options."""

import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import ebdask
from ebdask.cli import main
from ebdask.cli.propose import propose


def table_with(columns):
    """`name=what` pairs, where each column's values are those of a real analysis."""
    generator, rows = np.random.default_rng(0), 200
    size = generator.integers(100, 2_000, rows)
    se = 2 / np.sqrt(size)
    effect = generator.normal(0, 0.2, rows) + se * generator.normal(size=rows)
    values = {
        "effect": effect,
        "level": effect + 5,
        "ratio": np.exp(effect),
        "se": se,
        "variance": se**2,
        "precision": se**-2,
        "sd": 2 + 0 * se,
        "size": size,
        "part": generator.binomial(size, generator.uniform(0.1, 0.3, rows)),
        "z": effect / se,
        "p": 2 * norm.sf(np.abs(effect / se)),
        "one-sided": norm.sf(effect / se),
        "other": generator.normal(size=rows),
    }
    for name, sign in {"low": -1.96, "high": 1.96, "low99": -2.576, "high99": 2.576}.items():
        values[name] = effect + sign * se
        values[f"ratio {name}"] = np.exp(values[name])
    pairs = (pair.split("=") for pair in columns.split(","))
    return pa.table({name: values[what] for name, what in pairs})


def checked(path, *flags):
    outcome = CliRunner().invoke(main, ["check", str(path), *flags])
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def proposed_command(path, *flags):
    printed = checked(path, *flags)
    command = printed[printed.index("  ebdask run") :].split("\n\n")[0]
    return shlex.split(command.replace("\\\n", ""))[1:]


def flags_of(text):
    return {tuple(shlex.split(f"--{flag}")) for flag in f" {text}".split(" --")[1:]}


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("x=other,lift=effect,lift_se=se,traffic=size", "estimate=lift,se=lift_se"),
        ("BETA=effect,N=size,SE=se,P=p", "estimate=BETA,se=SE"),
        ("estimate=effect,std.error=se", "estimate=estimate,se=std.error"),
        ("OR=ratio,SE=se,L95=ratio low,U95=ratio high", "estimate=OR,se=SE,scale=log"),
        ("log_odds_ratio=level,se=se", "estimate=log_odds_ratio,se=se"),
        ("yi=effect,vi=variance,n=size", "estimate=yi,variance=vi"),
        ("hdlbeta=effect,hdlz=z,hdlse=se", "estimate=hdlbeta,se=hdlse"),
        ("Rate=level,Rate Low=low,Rate Standard Error=se", "estimate=Rate,se=Rate Standard Error"),
        ("B01_001E=level,B01_001M=se", "estimate=B01_001E,margin=B01_001M,margin_level=0.9"),
        ("clicks=part,impressions=size", "successes=clicks,trials=impressions"),
        ("observed=part,expected=size", "events=observed,exposure=expected"),
        ("tested=size,proficient=part", "successes=proficient,trials=tested"),
        ("mean=effect,sd=sd,n=size", "estimate=mean,sd=sd,count=n"),
        ("n=size,profit=effect,sd=sd", "estimate=profit,sd=sd,count=n"),
        ("lower 90=low,upper 90=high", "ci_lower=lower 90,ci_upper=upper 90,margin_level=0.9"),
        ("coef=effect,t=z", "estimate=coef,statistic=t"),
        ("N=size,effect=effect,effect sd=se,p=p", "estimate=effect,se=effect sd"),
        # The values, and not the names, decide these.
        ("t=z,B=other,coef=effect", "estimate=coef,statistic=t"),
        ("diff=effect,sample size=size,se=se", "estimate=diff,se=se"),
        ("gap=effect,n=size,lower=low,upper=high", "estimate=gap,ci_lower=lower,ci_upper=upper"),
        ("effect=effect,se=variance,z=z,p=p", "estimate=effect,statistic=z"),
    ],
)
def test_the_estimate_and_its_noise(columns, expected):
    options = dict(pair.split("=") for pair in expected.split(","))
    assert propose(table_with(columns)).options == options


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ("height=level,weight=other", "No names suggest"),
        ("effect=effect,inverse variance=precision", "No names suggest"),
        ("effect=effect,var=precision", "may be a precision"),
        ("effect=effect,se=other", "cannot hold such values"),
        ("lfc=effect,p-value=one-sided", "one-sided p-values"),
        ("clicks=size,impressions=part", "often exceeds"),
        ("sample size=size,se=se", "No names suggest"),
    ],
)
def test_a_candidate_that_the_values_contradict_is_not_offered(columns, reason):
    proposal = propose(table_with(columns))
    assert (proposal.options, reason in proposal.reason) == ({}, True), proposal


def test_a_limit_is_never_the_estimate_for_other_limits():
    limits = "Lower CI 95=low,Upper CI 95=high,Lower CI 99=low99,Upper CI 99=high99"
    [other] = propose(table_with(f"Obese=effect,{limits}")).alternatives
    assert (other["estimate"], other["margin_level"]) == ("Obese", "0.99")


@pytest.mark.parametrize(
    ("columns", "is_symmetric"),
    [
        ("log2FoldChange=effect,lfcSE=se", True),
        ("EAF=other,beta=level,se=se", True),
        ("lift=effect,se=se", False),
    ],
)
def test_genes_and_variants_have_no_direction(columns, is_symmetric):
    assert propose(table_with(columns)).options.get("symmetric", False) == is_symmetric


def test_limits_show_a_log_scale():
    effect, factor = np.array([0.7, 0.9, 1.4]), np.array([1.5, 1.2, 1.3])
    for lower, scale in ((effect / factor, "log"), (effect * (2 - factor), None)):
        table = pa.table({"effect": effect, "ci_low": lower, "ci_high": effect * factor})
        assert propose(table).options.get("scale") == scale


def test_ratios_among_differences_get_no_command():
    effect = np.array([0.7, 0.9, 1.4, -1.5, 0.2])
    lower, upper = [*effect[:3] / 1.4, -2.5, -0.8], [*effect[:3] * 1.4, -0.5, 1.2]
    table = pa.table({"effect": effect, "se": [0.17] * 5, "lower": lower, "upper": upper})
    assert (propose(table).options, "--where" in propose(table).reason) == ({}, True)
    assert propose(table[:3]).options["scale"] == "log"


def test_the_command_runs_as_printed_whatever_the_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"\t{site}\t{year}\t{year % 7}.5\t1\t3" for site in "ab" for year in range(2001, 2005)]
    header = "Notes\tSite's $(name)\tYear\tRate\tRate Standard Error\tx"
    (tmp_path / "my table.txt").write_text("\n".join([header, *rows, "Total\t\t\t4\t1\t3"]))
    command = proposed_command("my table.txt")
    assert "--covariates" not in command
    assert CliRunner().invoke(main, command).exit_code == 0
    found = ebdask.read("my-shrunk").to_pandas()
    assert (len(found), list(found)[:2]) == (8, ["Site's $(name)", "Year"])


def test_arms_metrics_and_looks_are_recognised():
    levels = {"experiment": list("abc"), "variant": ["control", "new"], "metric": ["x", "y"]}
    levels["day"] = [1, 2, 3]
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    table = table.assign(conversions=5 * table.day, visitors=100 * table.day)
    assert propose(pa.table(table)).options == {
        "id": "experiment,variant",
        "metric": "metric",
        "latest": "day",
        "group": "experiment",
        "control_arm": "variant=control",
        "successes": "conversions",
        "trials": "visitors",
    }


def crossed(**levels):
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    generator, rows = np.random.default_rng(0), len(table)
    return table.assign(lift=generator.normal(0, 2, rows), se=generator.uniform(1, 2, rows))


NAMES = [f"n{index}" for index in range(12)]
LOOKS = crossed(test=NAMES, day=[1, 2, 3])


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (crossed(school=NAMES, year=[2019, 2020]), {"unit": "school", "time": "year"}),
        (crossed(test=NAMES, segment=[1, 2, 3]), {"unit": "test"}),
        (
            crossed(test=NAMES, variant=["control", "new"], country=["fr", "de"]),
            {"unit": "test,variant", "group": "test,country"},
        ),
        (LOOKS.assign(se=LOOKS.day**-0.5), {"latest": "day"}),
        (LOOKS.assign(se=1 - LOOKS.day / 100), {"unit": "test", "time": "day"}),
        (crossed(school=NAMES[:3], year=[2019, 2020]), {}),
        (crossed(gene=NAMES, tissue=["liver", "lung"]), {}),
    ],
)
def test_units_and_times_are_recognised(table, expected):
    options = propose(pa.table(table)).options
    assert {
        n: v for n, v in options.items() if n in ("unit", "time", "latest", "group")
    } == expected


def test_a_table_that_suggests_nothing_is_still_listed(tmp_path):
    (path := tmp_path / "a.csv").write_text("when,height\n01/02/2024,1.5\n03/04/2024,1.7\n")
    outcome = CliRunner().invoke(main, ["check", str(path)])
    assert outcome.exit_code == 0
    assert "height  double  1.5" in outcome.output
    assert "No names suggest" in outcome.output


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ({"Measure": ["deaths", "births"]}, {"metric": "Measure"}),
        ({"kind": ["Crude rate", "Age-adjusted rate"]}, {"metric": "kind"}),
        (
            {"measure": list("abc"), "metric": ["Number", "Rate"]},
            {"metric": "measure", "where": """"metric" = 'Rate'"""},
        ),
        ({"sex": ["Total", "Men", "Women"]}, {"where": """"sex" is distinct from 'Total'"""}),
        ({"sex": ["Men", "Women"]}, {}),
    ],
)
def test_unlike_measures_and_totals_are_kept_apart(levels, expected):
    options = propose(pa.table(crossed(area=NAMES, **levels))).options
    assert {name: options[name] for name in ("metric", "where") if name in options} == expected


def test_the_advice_on_limits_in_rows_works():
    wide = table_with("Percent=effect,Lower 95% limit=low,Upper 95% limit=high").to_pandas()
    table = wide.assign(area=wide.index).melt("area", var_name="Statistic", value_name="VALUE")
    proposal = propose(pa.table(table.assign(serial=table.index.astype(str))))
    assert proposal.options == {}
    reshaped = eval(proposal.reason.splitlines()[-1], {"table": table})
    assert propose(pa.table(reshaped)).options["ci_lower"] == "Lower 95% limit"


def test_a_trial_run_adds_the_corrections_that_the_table_calls_for(tmp_path):
    generator = np.random.default_rng(0)
    z = generator.normal(0, 2, 3_000)
    hits = pd.DataFrame({"lift": z[np.abs(z) > 1.96], "se": 1.0})
    hits.to_csv(tmp_path / "hits.csv", index=False)
    assert proposed_command(tmp_path / "hits.csv")[-2:] == ["--selected-by", "abs(z) > 1.96"]

    people = generator.integers(2_000, 40_000, 1_500)
    deaths = generator.poisson(people * generator.gamma(20, 4e-5, 1_500))
    shown = np.where((deaths > 0) & (deaths < 10), "Suppressed", deaths.astype(str))
    pd.DataFrame({"deaths": shown, "population": people}).to_csv(tmp_path / "a.csv", index=False)
    assert proposed_command(tmp_path / "a.csv")[-2:] == ["--withheld", "1-9"]


def test_a_proposal_keeps_the_users_own_where(tmp_path):
    table = crossed(area=NAMES, sex=["Total", "Men", "Women"])
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert "Rows: 22 " in checked(path, "--where", "area <> 'n0'")


def test_a_where_may_compare_numbers_before_there_is_an_estimate(tmp_path):
    crossed(area=NAMES, year=[2019, 2020]).to_csv(path := tmp_path / "a.csv", index=False)
    assert "Rows: 12 " in checked(path, "--where", "year > 2019")


def test_arms_that_share_a_control_form_a_group_whatever_their_names():
    table = crossed(name=NAMES, label=["one", "two"]).rename(
        columns={"lift": "mean_t", "se": "se_t"}
    )
    table = table.assign(mean_c=table.groupby("name").mean_t.transform("mean"), se_c=1.0)
    assert propose(pa.table(table)).options["group"] == "name"


def test_counts_that_only_their_values_suggest_are_called_a_guess():
    assert "make sure" in propose(table_with("tested=size,passed=part")).reason
    limits = table_with("TPUP=size,P8PUP=part,P8MEA=effect,P8CILOW=low,P8CIUPP=high")
    assert (propose(limits).options["estimate"], propose(limits).reason) == ("P8MEA", "")


def test_columns_of_any_type_may_stand_by():
    table = table_with("lift=effect,se=se")
    digests = [bytes([255, row % 2]) * 8 for row in range(len(table))]
    for kind in (pa.binary(), pa.binary(16)):
        for name in ("hash", "metric_id", "variant", "date"):
            beside = table.append_column(name, pa.array(digests, kind))
            assert propose(beside).options == {"estimate": "lift", "se": "se"}


#: For each real table: flags that its proposal must have, or words of the reason for none.
REAL_TABLES = {
    "exports/acs_b19013_block_groups.csv": "--estimate B19013_001E --margin-level 0.9",
    "exports/cdc_places_chd.csv": "--metric Data_Value_Type --id LocationID",
    "exports/cdc_wonder_age_adjusted.txt": "--estimate 'Age Adjusted Rate'",
    "exports/cms_hrrp.csv": "--metric 'Measure Name' --trials 'Number of Discharges'",
    "exports/deseq2_write_csv.csv": "--estimate log2FoldChange --se lfcSE --symmetric",
    "exports/epstats_evaluations.csv": "--group exp_id --control-arm exp_variant_id=a --sd std",
    "exports/fingertips_campylobacter.csv": "--id 'Area Code' --events Count",
    "exports/google_ads_keywords.csv": "--successes Clicks --trials Impr.",
    "exports/gwas_top_hits_okbay.txt": "--symmetric --selected-by 'abs(z) > 4.66'",
    "exports/limma_geo2r.top.table.tsv": "--estimate logFC --statistic t --symmetric",
    "exports/mageck_rra.gene_summary.txt": "one-sided p-values",
    "exports/metal_stderr.TBL": "--estimate Effect --se StdErr --symmetric",
    "exports/ons_overweight_children.csv": "--ci-lower 'Lower CI 95.0 limit'",
    "exports/plink_logistic_or.txt": "--estimate OR --se SE --scale log --symmetric",
    "exports/raremetal.singlevar.results": "--estimate EFFECT_SIZE --se EFFECT_SIZE_SD",
    "exports/revman5_export.csv": "some rows of 'Effect Estimate' are ratios",
    "exports/statcan_13100098.csv": "columns='Characteristics', values='VALUE'",
    "exports/state_cancer_profiles_incd.csv": "--id FIPS --scale log",
    "asos/experiments.parquet": "--latest time_since_start --metric metric_id",
    "panels/nyc_school_maths.parquet": "--unit school,grade --time year --successes proficient",
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), REAL_TABLES.items())
def test_real_tables(data_folder, name, expected):
    printed = checked(data_folder / name)
    if not expected.startswith("--"):
        assert expected in printed
        assert "  ebdask run" not in printed
        return
    command = printed[printed.index("  ebdask run") :].split("\n\n")[0].replace("\\\n", "")
    assert flags_of(expected) <= flags_of(command)
    assert "would be refused" not in printed
    # PLACES holds a model's estimates, and this DESeq2 table mostly genes of next to no reads.
    # The two tables of experiments have uneven splits, which only their owners can explain.
    is_doubtful = any(word in name for word in ("places", "deseq2", "asos", "epstats"))
    assert ("could not be trusted" in printed) == is_doubtful

"""`ebdask check INPUT` with no options."""

import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner

import ebdask
from ebdask.cli import main
from ebdask.cli.propose import propose


def table_with(names):
    generator = np.random.default_rng(0)
    return pa.table({name: generator.uniform(1, 2, 9) for name in names.split(",")})


def proposed_command(path):
    outcome = CliRunner().invoke(main, ["check", str(path)])
    assert outcome.exit_code == 0, outcome.output
    command = outcome.output[outcome.output.index("  ebdask run") :].split("\n\n")[0]
    return shlex.split(command.replace("\\\n", ""))[1:]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("x,lift,lift_se,traffic", {"estimate": "lift", "se": "lift_se"}),
        ("BETA,N,SE,P", {"estimate": "BETA", "se": "SE"}),
        ("term,estimate,std.error", {"estimate": "estimate", "se": "std.error"}),
        ("baseMean,log2FoldChange,lfcSE", {"estimate": "log2FoldChange", "se": "lfcSE"}),
        ("OR,SE,L95,U95", {"estimate": "OR", "se": "SE", "scale": "log"}),
        ("log_odds_ratio,se", {"estimate": "log_odds_ratio", "se": "se"}),
        ("yi,vi,n", {"estimate": "yi", "variance": "vi"}),
        ("hdlbeta,hdlz,hdlse", {"estimate": "hdlbeta", "se": "hdlse"}),
        ("Rate,Rate Low,Rate Standard Error", {"estimate": "Rate", "se": "Rate Standard Error"}),
        (
            "B01_001E,B01_001M",
            {"estimate": "B01_001E", "margin": "B01_001M", "margin_level": "0.9"},
        ),
        ("clicks,impressions", {"successes": "clicks", "trials": "impressions"}),
        ("observed,expected", {"events": "observed", "exposure": "expected"}),
        ("mean,sd,n", {"estimate": "mean", "sd": "sd", "count": "n"}),
        (
            "lower 90,upper 90",
            {"ci_lower": "lower 90", "ci_upper": "upper 90", "margin_level": "0.9"},
        ),
        ("coef,t", {"estimate": "coef", "statistic": "t"}),
        ("height,weight", {}),
    ],
)
def test_the_estimate_and_its_noise_by_name(names, expected):
    assert propose(table_with(names)).options == expected


def test_limits_show_a_log_scale():
    effect, factor = np.array([0.7, 0.9, 1.4]), np.array([1.5, 1.2, 1.3])
    for lower, scale in ((effect / factor, "log"), (effect * (2 - factor), None)):
        table = pa.table({"effect": effect, "ci_low": lower, "ci_high": effect * factor})
        assert propose(table).options.get("scale") == scale


def test_ratios_among_differences_get_no_command():
    effect = np.array([0.7, 0.9, 1.4, -1.5, 0.2])
    lower, upper = [*effect[:3] / 1.4, -2.5, -0.8], [*effect[:3] * 1.4, -0.5, 1.2]
    table = pa.table({"effect": effect, "se": effect**2, "lower": lower, "upper": upper})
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
    return table.assign(lift=0.1, se=np.random.default_rng(0).uniform(1, 2, len(table)))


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

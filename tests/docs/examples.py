"""The manual's examples, and the tables that they name."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from pipelines.benchmarks.unit_worlds import platform

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
JOB_FILE = 'input = "tests.parquet"\noutput = "lake"\nestimate = "lift"\nse = "lift_se"\n'


def blocks_of(page):
    """(language, text) of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)


def commands_in(language, text):
    """The arguments of each `ebdask` command, and the output shown for it or else None."""
    if language == "sh":
        found = [(line, None) for line in text.replace("\\\n", "").splitlines()]
    else:
        found = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text, re.M)
    words = ((shlex.split(line.replace("\\\n", ""), comments=True), shown) for line, shown in found)
    return [(command[1:], shown) for command, shown in words if command[:1] == ["ebdask"]]


def is_alike(shown, printed):
    """`...` stands for any lines. Numbers may differ by 3%, for other libraries' versions."""
    pattern, numbers = "", re.findall(NUMBER, shown)
    for line in shown.splitlines():
        literal = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
        pattern += r"(?:.*\n)*?" if line == "..." else f"{literal}\n"
    if (match := re.fullmatch(pattern, printed)) is None:
        return False
    expected, found = ([float(n.replace(",", "")) for n in ns] for ns in (numbers, match.groups()))
    return np.allclose(found, expected, rtol=0.03, atol=0)


def every_column():
    """Forty tests with two variants, and each column that an example names."""
    generator, rows = np.random.default_rng(0), 80
    lift, se = generator.normal(0, 2, rows), generator.uniform(0.5, 1.5, rows)
    low, high = np.exp((lift - 1.96 * se) / 9), np.exp((lift + 1.96 * se) / 9)
    named = {
        "experiment_id study area": np.arange(rows),
        "test gene school": np.arange(rows) // 2,
        "variant tissue": ["control", "new"] * 40,
        "metric day": 1,
        "lift betahat bhat yi direct rating income mean_t": lift,
        "lift_se sebetahat shat vi vardir rating_se moe variance_t": se,
        "OR odds_ratio": np.exp(lift / 9),
        "SE": se / 9,
        "r": np.tanh(lift / 9),
        "beta": (lift + 2 * se * np.sign(lift)) / 9,
        "L95 low": low,
        "U95 high": high,
        "orders deaths": generator.poisson(100, rows),
        "visitors population n count_t count_c": 2_000,
        "mean_c variance_c": 1.0,
        "year x1": generator.integers(1990, 2020, rows),
        "traffic x2": generator.normal(size=rows),
        "country": generator.choice(["NO", "SE"], rows),
        "genres": generator.choice(["Action|Drama", "Drama", "Comedy|Action"], rows),
        "embedding": [str(pair) for pair in generator.normal(size=(rows, 2)).tolist()],
    }
    return pd.DataFrame({n: values for names, values in named.items() for n in names.split()})


def furnish(folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
    table = every_column()
    table.to_parquet(folder / "tests.parquet")
    for name in ("movies", "trials", "effects", "tissues", "studies", "areas"):
        table.to_csv(folder / f"{name}.csv", index=False)
    panel = table.assign(school=table.study // 4, year=2020 + table.study % 4, pupils=2_000)
    panel.assign(passed=table.orders).to_csv(folder / "panel.csv", index=False)
    platform(20, 0).to_csv(folder / "platform.csv", index=False)
    (folder / "job.toml").write_text(JOB_FILE)

"""Rows that are totals get a note, whose `where` leaves out just those."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.io.read import frames

OPTIONS = {"successes": "k", "trials": "n", "learner": "mean", "prior": "normal"}


def parts(seed=0, least=200, most=3000):
    random = np.random.default_rng(seed)
    n = random.integers(least, most, 200)
    columns = {"shop": np.repeat(range(50), 4), "kind": list("wxyz") * 50, "n": n}
    return pd.DataFrame(columns | {"k": random.binomial(n, random.beta(20, 200, 200))})


def with_totals(label, shops=50):
    totals = parts().groupby("shop", as_index=False)[["n", "k"]].sum()[:shops].assign(kind=label)
    return pd.concat([parts(), totals]).sort_values("shop", kind="stable", ignore_index=True)


def proposed(table, **options):
    notes = ebdask.shrink(table, **options).summary["notes"]
    return next((note.split("with where: ")[1] for note in notes if "with where: " in note), None)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (with_totals("All").assign(k=lambda t: t.k // 2 + 1), {"keep": "kind"}),
        (with_totals("Total: it's all"), {}),
        (with_totals("Gesamt' or 1=1 --").sample(frac=1, random_state=0), {"id": ["shop", "kind"]}),
        (with_totals(None).sample(frac=1, random_state=0), {"categorical": ["shop", "kind"]}),
        (with_totals("v", shops=10), {}),
    ],
    ids=["label", "label without a role", "shuffled", "blank", "sums alone"],
)
def test_the_proposed_condition_leaves_the_parts(table, options):
    where = proposed(table, **OPTIONS, **options)
    kept = ebdask.shrink(table, **OPTIONS | options | {"keep": "kind"}, where=where).to_pandas()
    assert kept.kind.value_counts(dropna=False).to_dict() == dict.fromkeys("wxyz", 50)


def test_a_grand_total_is_found_in_any_partition(monkeypatch):
    monkeypatch.setattr(frames, "partition_rows", lambda *_: 30)
    table = parts()[["n", "k"]]
    table = pd.concat([table[:77], table.sum().to_frame().T, table[77:]]).assign(id=range(201))
    assert proposed(table, **OPTIONS, id="id") == '"id" is distinct from 77'


def test_a_keyword_report(data_folder):
    path = data_folder / "exports/google_ads_keywords.csv"
    options = OPTIONS | {"successes": "Clicks", "trials": "Impr."}
    result = ebdask.shrink(path, **options, where=proposed(path, **options))
    assert result.summary["excluded_rows"] == 34


@pytest.mark.parametrize(("least", "most"), [(1, 6), (10, 60), (200, 3000)])
def test_chance_sums_and_a_label_on_every_row_are_no_totals(least, most):
    for seed in range(4):
        assert (
            proposed(parts(seed, least, most).assign(age="All ages"), **OPTIONS, keep="age") is None
        )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("size", [-1, -1e9, np.inf, np.nan])
def test_bad_sizes_hide_no_total(size):
    table = with_totals("v", shops=10).astype({"n": float})
    table.loc[[len(table) - 1, 100], "n"] = size
    table = pd.concat([table[-1:], table])
    found = proposed(table, **OPTIONS, keep="kind", bad_rows="prior_only")
    assert found == "\"kind\" is distinct from 'v'"

"""Every answer works on every kind of run, or is refused in a sentence."""

import numpy as np
import pytest

import ebdask
from tests.io.store.stored_runs import COMMON, FOLDER, RUNS, experiments
from tests.report.odd_runs import ODD_RUNS

STORED = sorted(path.parent for path in FOLDER.glob("format-[12]/*/run.json"))


def refusals(result, later=None):
    """Asks every question, checks what must hold of any answer, and names those refused."""
    metric, refused = next(iter(result.summary.get("metrics", [None]))), set()
    rows = result.to_pandas().query("status != 'control'")
    rows = rows if metric is None else rows[rows.metric.astype(str) == metric]

    def distribution():
        found = result.distribution(metric)
        assert found.mean_lower <= found.mean <= found.mean_upper
        assert found.share_above == pytest.approx(rows.prob_above.mean(), abs=0.05)
        assert 0 <= found.i_squared <= 1
        low, high = found.quantile([0.1, 0.9])
        assert found.cdf(high) > 0.89
        assert low <= high

    def coefficients():
        found = result.coefficients(metric).dropna()
        assert found.estimate.between(found.lower, found.upper).all()

    def effects():
        found = result.effects(metric)
        assert found.effect.between(found.lower, found.upper).all()

    def total():
        found = result.total(by="fold", metric=metric)
        assert found.rows.sum() == len(rows)
        assert np.isfinite(found.to_numpy()).all()
        assert found.total.between(found.lower, found.upper).all()

    def select():
        chosen = result.select(top=3, threshold=0.5, metric=metric)
        assert chosen.total().rows[0] == min(3, len(rows))

    def decide():
        decision = result.decide(goal=metric)
        found = decision.to_pandas()
        assert (found.expected_loss >= 0).all()
        assert decision.total().rows[0] == (found.decision == "ship").sum()

    def plan():
        found = result.plan(se=max(rows.posterior_sd.median(), 1e-9), metric=metric).iloc[0]
        assert 0 <= found.prob_ship <= 1
        assert 0 <= found.false_sign_rate <= 0.05

    def backtest():
        if later is not None:
            found = result.backtest(later, metric=metric).iloc[0]
            assert 0.4 * len(rows) < found.rows <= len(rows)
            assert np.isfinite([found.error, found.coverage, found.top_later]).all()

    for ask in (distribution, coefficients, effects, total, select, decide, plan, backtest):
        try:
            ask()
        except ebdask.InputError:
            refused.add(ask.__name__)
    return refused


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ODD_RUNS)
def test_odd_runs(name):
    expected = {"symmetric": {"coefficients", "effects"}, "scored_without_data": {"plan"}}
    assert refusals(ODD_RUNS[name]()) == expected.get(name, set())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", RUNS)
def test_every_learner_prior_noise_and_structure(name, tmp_path):
    table = experiments()
    ebdask.shrink(table, **COMMON | RUNS[name] | {"ranks": True}).write(tmp_path / "run")
    result = ebdask.read(tmp_path / "run")
    expected = {"coefficients", "effects"} if name == "symmetric" else set()
    assert refusals(result, table) == expected
    rows = result.to_pandas().query("status != 'control'")
    assert rows["rank"].between(rows.rank_lower, rows.rank_upper).all()


@pytest.mark.parametrize("run", STORED, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_runs_of_released_formats(run):
    refused = refusals(ebdask.read(run), run.parent / "input.parquet")
    assert refused - {"plan"} == {"coefficients", "effects"}

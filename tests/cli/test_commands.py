"""`simulate` and `score`, as a user would chain them."""

import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

import ebdask
from ebdask.cli import main
from ebdask.io import simulate
from tests.io.store.stored_runs import FOLDER
from tests.tables import fit, make_table


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_a_simulated_lake_shrinks_with_the_options_that_it_prints(tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "FILE_ROWS", 1200)
    flags = shlex.split(
        command("simulate", tmp_path / "lake", "--rows", 3000).stdout.splitlines()[-1]
    )
    lake = pd.read_parquet(tmp_path / "lake")
    assert len(list((tmp_path / "lake").iterdir())) == 3
    assert lake.experiment_id.tolist() == list(range(3000))
    assert ((lake.lift - lake.true_lift) / lake.lift_se).std() == pytest.approx(1, abs=0.04)
    assert command("run", tmp_path / "lake", tmp_path / "run", *flags).exit_code == 0
    shrunk = ebdask.read(tmp_path / "run").to_pandas().posterior_mean
    assert ((shrunk - lake.true_lift) ** 2).mean() < 0.25 * (lake.lift_se**2).mean()


def test_simulate_follows_its_seed_and_replaces_nothing(tmp_path):
    for name, seed in (("first", 1), ("same", 1), ("other", 2)):
        assert command("simulate", tmp_path / name, "--rows", 50, "--seed", seed).exit_code == 0
    refused = command("simulate", tmp_path / "first", "--rows", 5)
    assert (refused.exit_code, "already exists" in refused.output) == (2, True)
    first, same, other = (pd.read_parquet(tmp_path / name) for name in ("first", "same", "other"))
    assert first.equals(same)
    assert (first.lift != other.lift).all()


def test_score_applies_a_saved_model_to_a_file(tmp_path):
    result, new = fit(make_table()), make_table(50, seed=1)
    result.write(tmp_path / "run")
    new.assign(z=new.z.mask(new.id == 3, -999)).to_csv(tmp_path / "new.csv", index=False)
    arguments = "score", tmp_path / "run", tmp_path / "new.csv", tmp_path / "out"
    printed = command(*arguments, "--missing", "-999.0").stdout
    assert "Rows: 50 (49 ok, 1 prior_only)\nA prior_only row lacks a usable" in printed
    scored = ebdask.read(tmp_path / "out")
    expected = result.model.score(new.assign(z=new.z.mask(new.id == 3))).to_pandas()
    pd.testing.assert_frame_equal(scored.to_pandas(), expected)
    assert (scored.summary["scored"], scored.summary["prior"]) == (True, result.summary["prior"])
    assert command(*arguments).exit_code == 2
    assert "Rows: 50\n" in command(*arguments, "--overwrite").stdout


def test_score_loads_a_pickle_only_with_consent(tmp_path):
    stored = FOLDER / "format-1"
    arguments = "score", stored / "custom", stored / "input.parquet", tmp_path / "out"
    refused = command(*arguments)
    assert (refused.exit_code, "--allow-pickle" in refused.output) == (2, True)
    assert not (tmp_path / "out").exists()
    assert command(*arguments, "--allow-pickle").exit_code == 0

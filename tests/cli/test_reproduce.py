import argparse

import pandas as pd
import pytest

from robustm import RobustmError
from robustm.cli import _reproduce
from robustm.simulation._experiments import EXPERIMENTS

pytest.importorskip("matplotlib")


@pytest.fixture
def reproduce(tmp_path, capsys):
    """Run a quick experiment in a fresh folder, and return what it prints."""

    def run(name, *arguments):
        parser = argparse.ArgumentParser()
        _reproduce.add_arguments(parser)
        line = [name, "--quick", "--out", tmp_path / "out", "--replications", 2, *arguments]
        _reproduce.run(parser.parse_args(map(str, line)))
        return capsys.readouterr().out

    return run


def test_every_experiment_writes_its_table_claims_and_figure(reproduce, tmp_path):
    printed = reproduce("all")
    for name, experiment in EXPERIMENTS.items():
        stem = tmp_path / "out" / f"{name}-quick"
        claims, table = stem.with_suffix(".txt").read_text(), pd.read_csv(stem.with_suffix(".csv"))
        assert claims in printed
        assert claims.startswith(experiment.title)
        assert "2 replications, seed 0" in claims
        assert (table["replications"] == 2).all()
        assert table.notna().all(axis=None)
        assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        assert f"\n  {name} " in _reproduce.EXAMPLES
    limits = pd.read_csv(tmp_path / "out" / "risk-quick.csv")["limit"].iloc[[0, -1]]
    assert limits.tolist() == pytest.approx([1.00717, 2.16996], rel=1e-5)


def test_a_continued_run_equals_a_fresh_one_and_seeds_do_not_mix(reproduce, tmp_path):
    first = reproduce("risk")
    assert reproduce("risk", "--seed", 1).splitlines()[2:] != first.splitlines()[2:]
    continued = reproduce("risk", "--replications", 3)
    assert continued == reproduce("risk", "--replications", 3, "--out", tmp_path / "fresh")


@pytest.mark.parametrize(
    "arguments", [("--replications", 1), ("--workers", 0), ("--seed", -1)], ids=lambda a: a[0]
)
def test_bad_options_are_refused_before_any_work(reproduce, tmp_path, arguments):
    with pytest.raises(RobustmError, match=arguments[0]):
        reproduce("risk", *arguments)
    assert not (tmp_path / "out").exists()


def test_a_file_in_place_of_the_folder(reproduce, tmp_path):
    (tmp_path / "out").write_text("")
    with pytest.raises(RobustmError, match="Cannot make the folder"):
        reproduce("risk")

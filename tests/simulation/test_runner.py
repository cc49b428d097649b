import os
import subprocess
import sys
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

from robustm import RobustmError
from robustm.simulation import replicate

SETTINGS = [{"size": 2}, {"size": 3}]


def draws(rng, size):
    """Logs its calls and obeys an interruption through the environment, which is no setting."""
    calls = os.environ["CALLS"] = os.environ.get("CALLS", "") + "."
    if len(calls) == int(os.environ.get("INTERRUPT_AT", 0)):
        raise KeyboardInterrupt
    values = rng.normal(size=size) + float(os.environ.get("SHIFT", 0))
    return {"value": values, "edge": [np.inf] + [np.nan] * (size - 1), "kind": "normal"}


@pytest.fixture(autouse=True)
def _no_calls_yet(monkeypatch):
    monkeypatch.setenv("CALLS", "")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "study.jsonl"


def test_the_frame_is_tidy_and_no_draw_repeats():
    frame = replicate(draws, 2, settings=SETTINGS)
    assert list(frame) == ["size", "replication", "value", "edge", "kind"]
    assert frame["size"].tolist() == [2] * 4 + [3] * 6
    assert frame["replication"].tolist() == [0, 0, 1, 1, 0, 0, 0, 1, 1, 1]
    assert pd.concat([frame, replicate(draws, 2, settings=SETTINGS, seed=1)])["value"].is_unique


def test_other_settings_and_replications_change_nothing():
    whole = replicate(draws, 4, settings=SETTINGS).query("size == 3 and replication < 2")
    assert_frame_equal(whole.reset_index(drop=True), replicate(draws, 2, settings=SETTINGS[1:]))


def test_workers_change_nothing():
    def task(rng):
        return {"value": rng.normal(), "process": os.getpid()}

    alone, shared = replicate(task, 6), replicate(task, 6, n_jobs=2)
    assert alone["value"].equals(shared["value"])
    assert os.getpid() not in set(shared["process"])


def test_the_multiprocessing_backend_gives_the_same_results(file):
    def task(rng):
        return {"value": rng.normal(), "process": os.getpid()}

    with joblib.parallel_config("multiprocessing", n_jobs=2):
        shared = replicate(task, 37)
        stored = replicate(lambda rng: {"value": rng.normal()}, 37, checkpoint=file)
    assert replicate(task, 37)["value"].equals(shared["value"])
    assert stored["value"].equals(shared["value"])
    assert os.getpid() not in set(shared["process"])


def test_a_dask_cluster_takes_the_work(file):
    distributed = pytest.importorskip("distributed")

    def task(rng):
        distributed.get_worker()  # raises anywhere but on a worker
        return {"value": rng.normal()}

    cluster = dict(processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1")
    with (
        distributed.Client(**cluster, dashboard_address="127.0.0.1:0"),
        joblib.parallel_config(backend="dask"),
    ):
        frame = replicate(task, 4, checkpoint=file)
        resumed = replicate(task, 6, checkpoint=file)
    alone = replicate(lambda rng: {"value": rng.normal()}, 6)["value"]
    assert frame["value"].equals(alone[:4])
    assert resumed["value"].equals(alone)


def test_an_interrupted_run_resumes(file, monkeypatch):
    monkeypatch.setenv("INTERRUPT_AT", "6")
    with pytest.raises(KeyboardInterrupt):
        replicate(draws, 4, settings=SETTINGS, checkpoint=file)
    with file.open("a") as torn:
        torn.write('{"setting": "{')
    resumed = replicate(draws, 4, settings=SETTINGS, checkpoint=file)
    assert len(os.environ["CALLS"]) == 6 + 3 + 1  # the three missing, and one as a check
    assert_frame_equal(resumed, replicate(draws, 4, settings=SETTINGS), check_exact=True)
    fewer = replicate(draws, 1, settings=SETTINGS[:1], checkpoint=file)
    assert_frame_equal(fewer, resumed[:2], check_exact=True)


def test_another_process_resumes(file):
    script = (
        "import sys; from scipy import stats; from robustm import simulation, theory\n"
        "NOISE = theory.independent_sum(stats.norm(), stats.t(2))\n"
        "def task(rng): return {'y': simulation.make_data(1, 1, NOISE, seed=rng).y}\n"
        "if sys.argv[2] == '1': theory.solve('huber', 1, NOISE, 0.3)\n"
        "simulation.replicate(task, int(sys.argv[2]), checkpoint=sys.argv[1])"
    )
    for count in "12":
        subprocess.run([sys.executable, "-c", script, file, count], check=True)
    assert len(file.read_text().splitlines()) == 3


def is_huge(rng, noise):
    """Gives the same answer for most noises, so that only their description can tell."""
    return {"huge": abs(noise.rvs(random_state=rng)) > 1e9}


def closing_over(noise):
    return lambda rng: is_huge(rng, noise)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (partial(is_huge, noise=stats.t(2)), partial(is_huge, noise=stats.t(3))),
        (closing_over(stats.norm()), closing_over(stats.norm(scale=2))),
        (closing_over(stats.norm()), closing_over(stats.laplace())),
        (lambda rng: {"huge": rng.normal() > 20}, lambda rng: {"huge": rng.normal() > 30}),
    ],
)
def test_another_task_is_refused(file, first, second):
    replicate(first, 2, checkpoint=file)
    before = file.read_bytes()
    with pytest.raises(RobustmError, match="another task"):
        replicate(second, 3, checkpoint=file)
    assert file.read_bytes() == before


def test_another_seed_or_a_hidden_change_is_refused(file, monkeypatch):
    replicate(draws, 2, settings=SETTINGS, checkpoint=file)
    with pytest.raises(RobustmError, match="another seed"):
        replicate(draws, 2, settings=SETTINGS, checkpoint=file, seed=1)
    monkeypatch.setenv("SHIFT", "1")
    with pytest.raises(RobustmError, match="comes out differently"):
        replicate(draws, 3, settings=SETTINGS, checkpoint=file)


def test_a_file_of_something_else_is_left_alone(file):
    file.write_text("x,y\n1,2")
    with pytest.raises(RobustmError, match="not a checkpoint"):
        replicate(draws, 1, settings=SETTINGS, checkpoint=file)
    assert file.read_text() == "x,y\n1,2"


def test_progress_goes_to_standard_error(capsys):
    replicate(draws, 3, settings=SETTINGS, progress=True)
    out, err = capsys.readouterr()
    assert (out, "6/6" in err) == ("", True)


def test_a_failure_says_where():
    with pytest.raises(ZeroDivisionError) as failure:
        replicate(lambda rng, n: {"x": 1 / n}, 1, settings=[{"n": 1}, {"n": 0}])
    assert 'replication 0 of the setting {"n": 0}' in failure.value.__notes__[0]


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (1.0, {}, "dict or a DataFrame"),
        ({"a": [1], "b": [1, 2]}, {}, "one length"),
        ({"a": np.eye(2)}, {}, "number, text or None"),
        ({"replication": 1}, {}, "cannot name a column"),
        ({"n": 1}, dict(settings=[{"n": 1}]), "both a setting and a result"),
        ({"a": 1}, dict(settings={"n": [1, 2]}), "list of dicts"),
        ({"a": 1}, dict(settings=[{"n": 1}, {"n": 1}]), "twice"),
        ({"a": 1}, dict(settings=[{"noise": stats.t(2)}]), "functools.partial"),
        ({"a": 1}, dict(n_jobs=0), "n_jobs"),
    ],
)
def test_bad_arguments(result, options, message):
    with pytest.raises(RobustmError, match=message):
        replicate(lambda rng, **setting: result, 1, **options)

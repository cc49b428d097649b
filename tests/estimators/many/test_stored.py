"""A pickled result of rlm_many is plain data, and opens in later releases.

For a new format, ``python -m tests.estimators.many.test_stored`` adds its file.
Never rewrite an older one.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm._estimators.many import record

FOLDER = Path(__file__).parent / "stored"


def fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": list("aaaabbbbcccc")}, index=list("ABCDEFGHIJKL"))
    y = pd.DataFrame(rng.standard_t(2, (12, 50)), data.index).add_prefix("gene")
    y.iloc[:4, 1] = np.nan
    y.iloc[4:8] *= 4
    return [rm.rlm_many("~ g", data, responses=x) for x in (y, y.iloc[:, :2])]


def answers(fit):
    tables = (fit.tidy(), fit.anova(), fit.t_test("g[T.c] = g[T.b]"))
    return np.concatenate([table.iloc[:, 2:].to_numpy().ravel() for table in tables])


def keys(state):
    if isinstance(state, dict):
        return {key: keys(item) for key, item in state.items() if key not in ("fits", "frame")}
    return None


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_stored_result_gives_the_answers_that_it_gave(path):
    for fit, expected, state_keys in pickle.loads(path.read_bytes()):
        assert_allclose(answers(fit), expected, rtol=1e-8)
        assert "responses on 12 rows" in str(fit.summary())
        if path.stem == f"format{record.FORMAT}":
            assert keys(fit.__getstate__()) == state_keys


def test_a_pickle_names_only_the_public_class_and_numpy():
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or (module, name) == ("robustm", "ManyResults")
            return super().find_class(module, name)

    assert (FOLDER / f"format{record.FORMAT}.pickle").exists()
    for fit in fits():
        opened = Strict(io.BytesIO(pickle.dumps(fit))).load()
        assert_allclose(answers(opened), answers(fit), rtol=1e-12)
        assert str(opened.summary()) == str(fit.summary())


@pytest.mark.parametrize("genes", [2, 120])
def test_a_pickle_holds_nothing_of_the_samples_but_the_model(study, genes):
    data, y = study(genes)
    data = data.assign(
        g=pd.Categorical(data["g"].replace("c", "SECRET level")),
        site=pd.Categorical(np.where(data["g"] == "c", "SECRET site", data["after"])),
        SECRET_column=[f"SECRET {i % 5}" for i in range(24)],
    )
    data, y = (x.rename(lambda name: f"SECRET {name}") for x in (data, y))
    y.columns = pd.CategoricalIndex(y.columns, [*y.columns, "SECRET gene"])
    fit = rm.rlm_many("~ g + age | site", data, responses=y, subset="pair < 7")
    assert b"SECRET" not in pickle.dumps(fit)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_a_later_format_is_refused(shared):
    with pytest.raises(rm.RobustmError, match="Upgrade"):
        record.Record.from_state(shared.__getstate__() | {"format": record.FORMAT + 1})


if __name__ == "__main__":
    with (FOLDER / f"format{record.FORMAT}.pickle").open("xb") as file:
        pickle.dump([(x, answers(x), keys(x.__getstate__())) for x in fits()], file, protocol=4)

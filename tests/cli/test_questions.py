import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm

ALL = [
    *("--pairs", "g", "--comparison", "lift", "--t-test", "x = 2", "--alternative", "greater"),
    *("--delta-method", "g[T.b] / x", "--inverse-predict", "x", "--replicates", "19,19.5"),
]


@pytest.fixture
def file(tmp_path):
    x, g = np.tile(np.arange(10.0), 2), np.repeat(["a", "b"], 10)
    y = 10 + 2 * x + 3 * (g == "b") + np.random.default_rng(0).normal(size=20) / 4
    pd.DataFrame({"x": x, "g": g, "y": y, "w": 1 + x}).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def test_every_format_holds_the_answers(command, file):
    fit = rm.rlm_adaptive("y ~ x + g", pd.read_csv(file))
    test = fit.t_test("x = 2", alternative="greater")
    wanted = {
        "pairs": fit.avg_comparisons("g", comparison="lift").conf_low,
        "t_test": test.conf_int()[0],
        "delta_method": fit.delta_method("g[T.b] / x").conf_low,
        "inverse_predict": fit.inverse_predict([[19, 19.5]], "x", at="g").conf_low,
    }
    out = {
        form: command("fit", file, "y ~ x + g", *ALL, "--at", "g=a,b", "--format", form)[1]
        for form in ("json", "csv", "text", "latex")
    }
    document, stacked = json.loads(out["json"]), pd.read_csv(io.StringIO(out["csv"]))
    for kind, ends in wanted.items():
        assert_allclose([row["conf_low"] for row in document[kind]], ends)
        assert_allclose(stacked[stacked.table == kind].conf_low, ends)
    for words in ("b / a - 1", "Pr(>t)", "Delta method", "Inverse predictions of x"):
        assert words in out["text"]
    assert "Inverse predictions" in out["latex"]


@pytest.mark.parametrize(
    ("flags", "weights"), [(["1 + x"], "1 + x"), (["w", "--reading-weights", "2,3"], [2, 3])]
)
def test_readings_have_weights(command, file, flags, weights):
    asked = ["--inverse-predict", "x", "--readings", "19,21", "--format=csv", "--weights", *flags]
    found = pd.read_csv(io.StringIO(command("fit", file, "y ~ x", *asked)[1]))
    fit = rm.rlm_adaptive("y ~ x", pd.read_csv(file), weights="w")
    pd.testing.assert_frame_equal(found, fit.inverse_predict([19, 21], "x", weights=weights))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--comparison ratio", "needs --pairs"),
        ("--alternative less", "needs --t-test"),
        ("--readings 1", "needs --inverse-predict"),
        ("--inverse-predict x", "either --readings or --replicates"),
        ("--inverse-predict x --readings a", "takes numbers"),
        ("--inverse-predict x --readings 19 --weights w", "--reading-weights"),
        ("--delta-method x --at x=1", "--at needs"),
    ],
)
def test_no_flag_is_ignored(command, file, flags, message):
    code, _, error = command("fit", file, "y ~ x", *flags.split())
    assert code == 2
    assert message in error

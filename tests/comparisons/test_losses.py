import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from tests.helpers import draw


def test_each_default_loss_is_the_fit_that_it_gives_alone(table):
    options = dict(weights="w", subset="z > -2")
    found = rm.compare_losses("y ~ x + g", table, **options)
    names = ["huber", "pseudo_huber", "log_cosh", "fair", "squared"]
    alone = {name: rm.rlm_adaptive("y ~ x + g", table, loss=name, **options) for name in names}
    alone["huber classical"] = rm.rlm("y ~ x + g", table, **options)
    assert found.table.loss.tolist() == sorted(alone, key=lambda name: alone[name].risk)
    for row in found.table.itertuples():
        fit = alone[row.loss]
        assert_allclose([row.threshold, row.risk], [fit.threshold, fit.risk], rtol=1e-7)
        assert_allclose(row.risk_se, fit.diagnostics().risk_se, rtol=1e-6)
        assert_allclose(row.ratio, fit.risk / found.best.risk, rtol=1e-7)
        assert_allclose(found.coefficients[row.loss], fit.params, rtol=1e-7)
    assert found.best is found.fits[found.table.loss[0]]
    assert found.best.risk_adjusted >= alone[found.table.loss[0]].risk_adjusted


def test_the_design_is_built_once(table):
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    rm.compare_losses("y ~ counted(x)", table)
    assert calls.count(len(table)) == 1


def test_normal_noise_gives_ties_and_one_outlier_does_not():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "y": rng.normal(size=200)})
    calm = rm.compare_losses("y ~ x", data)
    assert calm.table.set_index("loss").verdict[["huber", "squared"]].tolist() == ["tie", "tie"]
    assert "No loss is clearly best" in str(calm.summary())
    data.loc[0, "y"] = 40
    verdicts = rm.compare_losses("y ~ x", data).table.set_index("loss").verdict
    assert verdicts[["huber", "fair", "squared"]].tolist() == ["tie", "tie", "worse"]


def test_a_conclusion_that_an_outlier_hides_is_named(table):
    table.loc[table.x.abs().idxmin(), "y"] = 5000
    found = rm.compare_losses("y ~ x + z", table, losses=["squared", ("huber", 1.5)])
    assert found.table.verdict.tolist() == ["best", "worse"]
    assert found.table.interval_width[1] > 50
    assert found.changed_conclusions().loc["x"].tolist() == ["positive", "unclear"]
    text = str(found.summary())
    assert "Use huber at 1.5" in text
    assert "positive: huber at 1.5; unclear: squared" in text
    assert max(map(len, text.splitlines())) <= 80


def test_an_exact_fit_is_not_ranked():
    with pytest.warns(rm.RobustmWarning, match="With .*exactly"):
        found = rm.compare_losses("y ~ x", {"x": range(12), "y": [*range(11), 99]})
    assert "cannot rank" in str(found.summary())


def test_a_comparison_survives_pickle(table):
    found = rm.compare_losses("y ~ x + g", table, cov_type="cluster", groups="site")
    again = pickle.loads(pickle.dumps(found))
    assert str(again.summary()) == str(found.summary())
    assert_allclose(again.best.predict(table), found.best.fittedvalues)


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        ("huber", "must be a list"),
        ([], "must be a list"),
        (["huber", "huber"], "twice"),
        ([("huber", 1, 2)], "a loss and a threshold"),
        ([("huber", -1)], "positive"),
        (["l7"], "Unknown loss"),
        (["l1"], "use rq"),
    ],
)
def test_a_bad_list_is_refused(table, losses, message):
    with pytest.raises(rm.RobustmError, match=message):
        rm.compare_losses("y ~ x", table, losses=losses)


def test_the_command(stackloss, stackloss_csv, capsys):
    found = rm.compare_losses("stack.loss ~ .", stackloss, losses=["fair", ("huber", 2.5)])
    printed = {}
    for kind in ("text", "csv", "json", "latex"):
        flags = ["--losses", "fair,huber:2.5", "--format", kind]
        assert main(["compare", stackloss_csv, "stack.loss ~ .", *flags]) == 0
        printed[kind] = capsys.readouterr().out
    assert printed["text"] == f"{found.summary()}\n"
    assert printed["latex"] == found.summary().as_latex()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed["csv"])), found.table)
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(printed["json"])["table"]), found.table)


def test_a_threshold_with_hardly_any_inliers_cannot_win_by_luck():
    X, y = draw(0, 60, 30)
    data = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y)
    path = rm.rlm_adaptive("y ~ .", data, grid=np.geomspace(0.01, 0.2, 200), rule="argmin").path
    lucky = float(path.threshold[path.risk.idxmin()])
    found = rm.compare_losses("y ~ .", data, losses=[("huber", lucky), "huber"])
    assert found.table.verdict.tolist() == ["best", "unranked"]
    assert found.table.ratio[1] < 1
    assert "too few rows" in " ".join(str(found.summary()).split())

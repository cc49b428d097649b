"""The default sets bad leverage points aside, keeps them in sight, and leaves all others alone."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from robustm.exceptions import InputError
from tests.studies import leverage as study
from tests.studies.grouped import load

WRONG = [3, 50, 51, 120]


def people(seed=0, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.normal(40, 8, n), "z": rng.normal(size=n)})
    data = data.assign(unit=np.arange(n) // 5, w=rng.uniform(1, 2, n), k=rng.integers(1, 4, n))
    return data.assign(y=data.age / 4 + data.z + rng.normal(size=n))


def spoilt(data, how=lambda x: 10 * x):
    return data.assign(age=data.age.mask(data.index.isin(WRONG), how))


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("item", "formula", "rows"),
    [
        ("starsCYG", "log.light ~ log.Te", [10, 19, 29, 33]),
        ("hbk", "Y ~ X1 + X2 + X3", list(range(10))),  # the next four are far, and agree
        ("pension", "Reserves ~ Income", [17]),
    ],
)
def test_classic_tables_get_the_answer_of_mm(item, formula, rows):
    fit = rm.rlm_adaptive(formula, data := load("robustbase", item))
    ends = rm.rlm(formula, data, method="MM", cov_type="weighted").conf_int()
    assert fit.set_aside == rows
    assert fit.params.between(ends[0], ends[1]).all()


def test_the_district_of_columbia_is_named():
    states = load("wooldridge", "infmrt").query("year == 1990")
    formula, (capital,) = "infmort ~ lpcinc + lphysic + lpopul", states.index[states.DC == 1]
    fit = rm.rlm_adaptive(formula, states)
    assert fit.set_aside == [capital]
    assert fit.params["lphysic"] == pytest.approx(-2.7, abs=0.1)  # as in Wooldridge's example 9.10
    for keeps in (rm.rlm(formula, states), rm.rlm_adaptive(formula, states, target="mean")):
        assert keeps.set_aside == []
        assert f"Row {capital} has" in keeps.diagnostics().advice["high_leverage"]


def test_a_long_tail_is_kept_with_advice():
    fit = rm.rlm_adaptive("brain ~ body", load("MASS", "mammals"))
    assert fit.set_aside == []
    assert "long tail of body, so try its logarithm" in fit.diagnostics().advice["high_leverage"]


@pytest.mark.parametrize("how", [lambda x: 10 * x, -999, 1e20], ids=["ten", "code", "fill"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "fair", "weights": "w"},
        {"freq_weights": "k"},
        {"sampling_weights": "w"},
        {"groups": "unit"},
        {"time": np.arange(200)},
        {"formula": "y ~ age + z | unit"},
        {"formula": "y ~ age + z + offset(w)"},
        {"penalty": "ridge"},
        {"penalty": "lasso"},
    ],
    ids=lambda x: " ".join(x),
)
def test_the_fit_is_that_of_the_other_rows(how, options):
    data, options = spoilt(people(), how), {"formula": "y ~ age + z"} | options
    fit = pickle.loads(pickle.dumps(rm.rlm_adaptive(data=data, **options)))
    rest = rm.rlm_adaptive(data=data, subset=~data.index.isin(WRONG), **options)
    assert (fit.set_aside, rest.set_aside) == (WRONG, [])
    assert_allclose(fit.tidy().iloc[:, 1:], rest.tidy().iloc[:, 1:], rtol=1e-7)
    assert_allclose(fit.fittedvalues, rest.predict(data), rtol=1e-7)
    assert_allclose(fit.resid, data.y - fit.predict(), rtol=1e-7, atol=1e-9)
    shown = fit.augment()
    assert shown.index[shown[".weight"] == 0].tolist() == WRONG
    assert "high_leverage" in fit.diagnostics().notes


def test_the_rows_stay_in_sight(tmp_path):
    data = spoilt(people())
    fit, kept = (rm.rlm_adaptive("y ~ age + z", data, leverage_points=x) for x in ("auto", "keep"))
    assert (fit.nobs, fit.glance().n_set_aside.item(), kept.nobs) == (196, 4, 200)
    assert "Set aside 4 rows" in words(fit)
    assert "Rows 3, 50, 51 and 120" in words(fit)
    said = float(words(fit).split("age would be ")[1].split()[0])
    assert said == pytest.approx(kept.params["age"], rel=1e-3)
    assert "high_leverage" in kept.diagnostics().warnings
    assert_allclose(fit.predict(interval="confidence"), fit.predict(data, interval="confidence"))
    assert_allclose(fit.design_matrix(), kept.design_matrix())
    for kind in ("residuals", "leverage"):
        figure = fit.plot(kind)
        assert "set aside: 4" in [x.get_text() for x in figure.findobj(pyplot.Text)]
        pyplot.close(figure)
    fit.report(path := tmp_path / "report.html")
    assert "Rows 3, 50, 51 and 120" in path.read_text("utf-8")
    with pytest.raises(InputError, match="set aside different rows"):
        rm.rlm_adaptive("y ~ z", data).anova(fit)


def test_a_slip_within_a_unit_is_found_among_units_of_all_sizes():
    data, rng = people(), np.random.default_rng(1)
    data["age"] = np.exp(rng.normal(3, 1.5, 40))[data.unit] * rng.uniform(0.8, 1.2, 200)
    data["y"] = data.age + rng.normal(size=200)
    assert rm.rlm_adaptive("y ~ age | unit", spoilt(data)).set_aside == WRONG


@pytest.mark.parametrize("columns", [2, 300])
def test_one_code_does_not_make_the_lasso_drop_its_column(columns):
    X = np.random.default_rng(0).normal(size=(200, columns + 1))
    data = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=3 * X[:, 1] + X[:, 2] + X[:, 0])
    data.loc[7, "x0"] = 999
    fit = rm.rlm_adaptive("y ~ .", data, penalty="lasso")
    assert fit.set_aside == [7]
    assert fit.params["x0"] == pytest.approx(3, abs=0.4)


def test_far_rows_that_agree_or_that_have_their_own_dummy_stay():
    far = spoilt(people())
    assert not rm.rlm_adaptive(
        "y ~ age + z", far.assign(y=far.y + (far.age - people().age) / 4)
    ).set_aside
    coded = spoilt(people(), -999)
    assert not rm.rlm_adaptive("y ~ age + z + I(age == -999)", coded).set_aside


@pytest.mark.parametrize("formula", ["x * g", "I(x * z * u)", "poly(x, 4) * g", "bs(exp(x), 6)"])
def test_products_and_curves_of_clean_columns_hold_no_mistakes(formula):
    changed = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(200, 3)), columns=[*"xzu"])
        data = data.assign(g=rng.choice([*"abc"], 200), y=rng.standard_t(4, 200))
        changed += bool(rm.rlm_adaptive(f"y ~ {formula}", data, cov_type="rhat").set_aside)
    assert changed <= 4


def test_all_losses_set_aside_the_same_rows():
    data = spoilt(people())
    found = rm.compare_losses("y ~ age + z", data, losses=["huber", "squared", "MM"])
    assert [fit.set_aside for fit in found.fits.values()] == [WRONG] * 3
    assert "Set aside 4 rows" in words(found)
    assert not rm.compare_losses("y ~ age + z", data, leverage_points="keep").best.set_aside
    for keeps in (rm.rq("y ~ age + z", data), rm.rlm_adaptive("y ~ age + z", data, loss="squared")):
        assert (keeps.nobs, keeps.diagnostics().warnings[0]) == (200, "high_leverage")


@pytest.mark.parametrize("sampled", [50_000, 500])
def test_a_dask_frame_sets_aside_the_same_rows(sampled, monkeypatch):
    monkeypatch.setattr("robustm._dask.sample.SAMPLE_ROWS", sampled)
    data = spoilt(people(n=3000))
    fit, own = (
        rm.rlm_adaptive("y ~ age + z", x, weights="w") for x in (dd.from_pandas(data, 3), data)
    )
    assert fit.set_aside == own.set_aside == WRONG
    assert_allclose(fit.conf_int(), own.conf_int(), rtol=1e-5)
    assert_allclose(fit.weights.compute(), own.weights, atol=1e-5)
    assert "Rows 3, 50, 51 and 120" in words(pickle.loads(pickle.dumps(fit)))


def test_the_papers_model_is_left_alone():
    shapes = [(21, 4), (50, 40), (300, 6)]
    assert sum(study.changes(*x, "t(2)", k) for x in shapes for k in range(200)) <= 3


def test_the_command_and_a_wrong_choice(tmp_path, capsys):
    spoilt(people()).to_csv(path := tmp_path / "people.csv", index=False)
    for flags, count in [([], 196), (["--leverage-points", "keep"], 200)]:
        assert main(["fit", str(path), "y ~ age + z", "--format", "json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["nobs"] == count
    with pytest.raises(InputError, match="Unknown leverage_points"):
        rm.rlm_adaptive("y ~ age", people(), leverage_points="drop")

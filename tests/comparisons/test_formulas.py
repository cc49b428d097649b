"""Leave-one-out error against real refits, and the ranking of formulas by it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustm as rm
from robustm.exceptions import InputError

FORMULAS = ["y ~ 1", "y ~ x + z + g", "y ~ x + z + g + w", "y ~ x"]


def with_refits(formula, data, loss, **weights):
    """Return the fit, and each row's error when one draw of it is left out."""
    options = {"loss": loss, "threshold": None if loss == "squared" else 1.5, **weights}
    fit, errors = rm.rlm(formula, data, **options), []
    for i in data.index:
        rest = data.assign(n=data.n - (data.index == i) * (1 if "freq_weights" in weights else 9))
        errors.append(data.y[i] - rm.rlm(formula, rest[rest.n > 0], **options).predict(data)[i])
    return fit, np.abs(errors)


@pytest.mark.parametrize(
    ("loss", "tolerance"), [("squared", 1e-9), ("huber", 0.005), ("fair", 0.005)]
)
def test_the_error_is_that_of_refits(table, loss, tolerance):
    fit, errors = with_refits("y ~ x * g + z", table[:70].assign(n=1), loss, weights="w")
    assert fit.loo_error == pytest.approx(errors.mean(), rel=tolerance)


@pytest.mark.parametrize("loss", ["huber", "fair"])
@pytest.mark.parametrize("kind", ["weights", "freq_weights", "sampling_weights"])
def test_rows_of_high_leverage_are_refitted(table, loss, kind):
    data = table[:60].assign(n=1 + (np.arange(60) % 4 == 0))
    fit, errors = with_refits("y ~ poly(x, 3, raw=TRUE) * g + z", data, loss, **{kind: "n"})
    rows = fit.augment()
    high = rows[".leverage"] > 0.5
    assert high.sum() > 2
    expected = np.where(high, errors, rows[".loo_resid"].abs())
    counts = None if kind == "weights" else data.n
    assert fit.loo_error == pytest.approx(np.average(expected, weights=counts), rel=1e-6)


def test_the_true_model_wins_where_r_hat_prefers_a_constant(table):
    found = pickle.loads(pickle.dumps(rm.compare_formulas(FORMULAS, table)))
    ranked = found.table.set_index("formula")
    assert ranked.index[2:].tolist() == ["y ~ x", "y ~ 1"]
    assert ranked.verdict.tolist()[2:] == ["worse", "worse"]
    assert found.fits["y ~ 1"].risk < found.fits["y ~ x + z + g"].risk
    assert found.best.formula == ranked.index[0]
    sizes = {x: rm.rlm_adaptive(x, table).augment()[".loo_resid"].abs() for x in ranked.index}
    assert_allclose(ranked.loo_error, [x.mean() for x in sizes.values()])
    errors = [stats.sem(x - sizes[ranked.index[0]]) for x in sizes.values()]
    assert_allclose(ranked.difference_se, errors)
    assert ranked.verdict.isin(["best", "tie"]).tolist() == (ranked.difference <= errors).tolist()
    assert "Ranking" in str(found)
    assert "<table" in found.summary().as_html()


def test_the_same_model_twice_is_a_tie(table):
    found = rm.compare_formulas(["y ~ x + z", "y ~ z + I(2 * x)"], table)
    assert found.table.verdict.tolist() == ["tie", "tie"]
    assert "No formula is clearly best" in str(found)


def test_all_use_the_rows_that_they_share(table):
    data = table.assign(x=table.x.mask(table.index < 5), z=table.z.mask(table.index.isin([4, 9])))
    found = rm.compare_formulas(["y ~ x", "y ~ z"], data, subset="site < 24")
    shared = data.dropna().query("site < 24")
    for formula, fit in found.fits.items():
        assert_allclose(fit.params, rm.rlm_adaptive(formula, shared).params)
        assert fit.glance()[["n_missing", "n_outside_subset"]].iloc[0].tolist() == [6, 6]


def test_a_row_that_one_formula_cannot_predict_is_scored_in_none(table):
    data = table.assign(rare=table.index == 3)
    found = rm.compare_formulas(["y ~ x", "y ~ x + rare"], data)
    plain = found.fits["y ~ x"].augment()[".loo_resid"].drop(3).abs().mean()
    assert found.table.set_index("formula").loo_error["y ~ x"] == pytest.approx(plain)
    assert "1 row that some formula" in str(found)


def test_counts_clusters_and_other_kinds_of_fit(table):
    data, formulas = table.assign(n=table.site % 3 + 1), ["y ~ x", "y ~ x + z"]
    repeated = data.loc[data.index.repeat(data.n)]
    for options in ({}, {"groups": "site"}):
        counted = rm.compare_formulas(formulas, data, freq_weights="n", **options).table
        assert_allclose(
            counted.iloc[:, 1:5],
            rm.compare_formulas(formulas, repeated, **options).table.iloc[:, 1:5],
            rtol=1e-6,
        )
    assert rm.compare_formulas(formulas, table, penalty="ridge").best.strength > 0
    both = rm.compare_formulas(["y ~ x | g", "y ~ x + g"], table).table
    assert both.difference[1] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["y ~ x", "I(y / 2) ~ x"], "responses 'y' and 'I.y / 2.' differ"),
        ("y ~ x", "a list of two or more"),
        (["y ~ x", "y ~ x"], "twice"),
        (["y ~ ifelse(z > 0, x, NA)", "y ~ ifelse(z > 0, NA, x)"], "no complete row in common"),
    ],
)
def test_bad_input(table, formulas, message):
    with pytest.raises(InputError, match=message):
        rm.compare_formulas(formulas, table)

"""The numbers of rlm_many, against limma, single fits and the truth."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import robustm as rm
from robustm._estimators.many.batched import frame
from tests.studies import many

LIMMA = json.loads((Path(__file__).parents[2] / "reference/limma.json").read_text())
OURS = {"logFC": "estimate", "CI.L": "conf_low", "t": "statistic", "F": "statistic"}


@pytest.mark.parametrize(
    "case", ["plain", "term", "contrast", "weighted", "holes", "alike", "paired", "absorbed"]
)
def test_the_squared_loss_gives_limmas_tests(case):
    y = np.array(LIMMA["even" if case == "alike" else "y"])
    y.flat[LIMMA["missing"] if case == "holes" else []] = np.nan
    formula = {"paired": "~ after + factor(pair)", "absorbed": "~ after | pair"}.get(case)
    term = {"term": "g", "contrast": "g[T.c] - g[T.b]"}.get(case, formula or "g[T.b]")
    weights = "w" if case == "weighted" else None
    fit = rm.rlm_many(
        formula or "~ g + age", LIMMA["data"], responses=y, loss="squared", weights=weights
    )
    found = fit.top("after" if formula else term, 60).sort_values("response")
    names = OURS | {"P.Value": "pvalue" if case == "term" else "p_value", "adj.P.Val": "p_adjusted"}
    for name, values in LIMMA["paired" if formula else case].items():
        assert_allclose(found[names[name]], values, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("case", ["whole", "holes"])
def test_a_nearly_constant_response_is_floored_as_in_limma(case):
    expected = json.loads((Path(__file__).parent / "limma_floor.json").read_text())[case]
    y = np.array(LIMMA["y"])
    y[:, 0] = 5 + 1e-7 * y[:, 0]
    y.flat[LIMMA["missing"] if case == "holes" else []] = np.nan
    fit = rm.rlm_many("~ g + age", LIMMA["data"], responses=y, loss="squared")
    assert_allclose(fit.pvalues["g[T.b]"], expected, rtol=1e-6)


@pytest.mark.parametrize("fill", [1e15, 1e20, -9.97e36])
@pytest.mark.parametrize(
    ("right", "genes"), [("g + age", 3), ("g + age", 200), ("after | pair", 200)]
)
def test_a_fill_value_is_an_outlier_like_any_other(study, fill, right, genes):
    data, _ = study()
    y = 20 + np.random.default_rng(0).normal(size=(24, genes))
    fits = []
    for value in (np.sign(fill) * 1e4, fill):
        y[16, 0] = value
        fits.append(rm.rlm_many(f"~ {right}", data, responses=y))
    assert fits[1].reasons.empty
    for name in ("params", "bse", "threshold"):
        assert_allclose(getattr(fits[1], name), getattr(fits[0], name), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("loss", ["huber", "squared"])
def test_a_fill_value_leaves_the_other_responses_alone(study, loss):
    data, _ = study()
    y = np.random.default_rng(0).normal(size=(24, 200))
    y[16, 0] = 1e20
    fit, others = (rm.rlm_many("~ g", data, responses=x, loss=loss) for x in (y, y[:, 1:]))
    assert (fit.params.loc[0].abs() < 2).all() == (loss == "huber")
    assert_allclose(fit.params[1:], others.params, atol=1e-9)
    assert_allclose(fit.bse[1:], others.bse, rtol=1e-9 if loss == "squared" else 0.02)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("g * after + age", {}),
        ("g + offset(age / 10)", {"weights": "w"}),
        ("after | pair", {}),
        ("after + factor(pair)", {}),
    ],
)
def test_each_shared_fit_is_the_single_fit_at_its_threshold(study, right, options):
    data, y = study()
    y = y.mask(np.random.default_rng(1).random(y.shape) < 0.05)
    # A coefficient that two rows decide could lie anywhere between a wild cell and the other.
    y.iloc[3, 1] = 30 if "*" in right or "factor" in right else 1e13
    fit = rm.rlm_many(f"~ {right}", data, responses=y, cov_type="rhat", **options)
    assert np.isfinite(fit.threshold).all()
    for name in y.columns[:6]:
        own = data.assign(y=y[name])
        single = rm.rlm(f"y ~ {right}", own, threshold=fit.threshold[name], **options)
        assert_allclose(fit.params.loc[name, single.params.index], single.params, 1e-6, 1e-6)
        assert fit.nobs[name] == y[name].count()


def test_a_level_split_between_two_values_is_put_between_them_and_not_found():
    y = np.random.default_rng(0).standard_t(3, (24, 200))
    y[:4, 0] = [0.1, -0.2, 20, 50]
    data = pd.DataFrame({"x": [1] * 4 + [0] * 20, "y": y[:, 0]})
    fit = rm.rlm_many("~ x", data, responses=y, cov_type="rhat")
    single = rm.rlm("y ~ x", data, threshold=fit.threshold[0])
    assert_allclose(fit.params.loc[0], single.params, rtol=1e-5)
    assert fit.pvalues.loc[0, "x"] > 0.05


@pytest.mark.parametrize("right", ["g * age", "after | pair"])
@pytest.mark.parametrize("options", [{}, {"loss": "squared", "weights": "w", "cov_type": "rhat"}])
def test_a_few_responses_equal_their_own_fits(study, right, options):
    data, y = study(3)
    y.iloc[[2, 9], 1] = np.nan
    data = data.join(y)
    fit = rm.rlm_many(f"cbind(gene0, gene1, exp(gene2 / 9)) ~ {right}", data, **options)
    for name in fit.params.index:
        single = rm.rlm_adaptive(f"{name} ~ {right}", data, **options)
        for method, columns in (("tidy", single.tidy().columns[1:7]), ("anova", ["pvalue"])):
            table = getattr(fit, method)()
            own = getattr(single, method)()[columns]
            assert_allclose(table.loc[table["response"] == name, columns], own, rtol=1e-10)
        assert fit.threshold[name] == single.threshold


@pytest.mark.parametrize("genes", [3, 120])
@pytest.mark.parametrize("right", ["g + age", "C(g, Sum) + age", "g + age | after"])
def test_a_response_without_the_reference_level_keeps_what_it_determines(study, genes, right):
    data, y = study(genes)
    y.iloc[:6, 0] = np.nan
    fit = rm.rlm_many(f"~ {right}", data, responses=y, loss="squared", cov_type="rhat")
    first, second = fit.params.filter(like="[").columns
    assert fit.params.loc["gene0", [first, second]].isna().all()
    assert list(fit.reasons.index) == ["gene0"]
    single = rm.rlm(
        "y ~ " + right.replace("C(g, Sum)", "g"), data.assign(y=y["gene0"]), loss="squared"
    )
    c_less_b = {first: -1, second: -2 if "Sum" in right else 1}
    found = fit.t_test(pd.Series(c_less_b)).iloc[0]
    assert_allclose(found["estimate"], single.params["g[T.c]"])
    assert_allclose(fit.params.loc["gene0", "age"], single.params["age"])
    if genes == 3:
        assert_allclose(found["std_error"], single.bse["g[T.c]"])


def test_terms_are_tested_as_in_a_single_fit(study):
    data, y = study()
    y.iloc[[0, 20], 0] = np.nan
    fit = rm.rlm_many("~ g * age", data, responses=y, loss="squared")
    single = rm.rlm("y ~ g * age", data.assign(y=y["gene0"]), loss="squared")
    moderation = (single.bse["age"] / fit.bse.loc["gene0", "age"]) ** 2
    assert_allclose(fit.anova()["statistic"][:3], single.anova()["statistic"] * moderation)


def test_the_f_test_of_one_column_is_its_t_test(shared):
    assert_allclose(shared.anova().query("term == 'age'")["pvalue"], shared.pvalues["age"])


def test_one_sided_tests_and_the_value_tested(shared):
    both, less = (shared.t_test("g[T.b] = 10", alternative=x) for x in ("two-sided", "less"))
    assert_allclose(both["statistic"], (shared.params["g[T.b]"] - 10) / shared.bse["g[T.b]"])
    assert_allclose(less["p_value"][5:], both["p_value"][5:] / 2)
    assert ((less["conf_high"] < 10) == (less["p_value"] < 0.05)).all()


def test_order_blocks_and_units_change_nothing(study, monkeypatch):
    data, y = study(1100)
    y.iloc[:6] *= 3
    y = y.mask(np.random.default_rng(1).random(y.shape) < 0.02)
    fit = rm.rlm_many("~ g + age", data, responses=y)
    monkeypatch.setattr(frame, "_BLOCK", 24 * 170)
    monkeypatch.setattr(frame, "_MOST_PRODUCTS", 0)
    other = rm.rlm_many("~ g + age", data[::-1], responses=y.iloc[:, ::-1] * 1e-9)
    assert_frame_equal(other.pvalues[::-1], fit.pvalues, rtol=1e-5)


def test_a_response_in_other_units_borrows_no_variance(study):
    data, y = study()
    usual = rm.rlm_many("~ g", data, responses=y).bse["g[T.b]"][:2]
    odd = rm.rlm_many("~ g", data, responses=y * np.r_[1e-6, 1e6, np.ones(118)]).bse["g[T.b]"][:2]
    assert_allclose(odd, usual * [1e-6, 1e6], rtol=0.3)
    mixed = rm.rlm_many("~ g", data, responses=y * 10.0 ** (np.arange(120) % 8))
    assert "too unlike to moderate" in " ".join(str(mixed.summary()).split())


def test_heaped_responses_are_left_to_least_squares(study):
    data, y = study()
    y["gene9"] = y["gene9"].clip(lower=y["gene9"].median())
    fit = rm.rlm_many("~ g", data, responses=y)
    assert list(fit.threshold.index[np.isinf(fit.threshold)]) == ["gene9"]
    assert_allclose(fit.params.loc["gene9", "Intercept"], y["gene9"][:6].mean())


@pytest.mark.parametrize("noise", ["clean", "spoilt", "noisier", "by gene"])
def test_errors_hold_in_unequal_groups_of_a_real_array(noise):
    """The study in small. Each gene's samples are shuffled apart, so that one draw is enough."""
    rng, sizes = np.random.default_rng(0), (8, 56)
    y = many.shuffled(rng, rng.permuted(many.array("NCI60"), axis=0), sizes, noise, 6000)
    true, false, at_5, at_01 = many.scores(many.ours(y, sizes), 600)
    plain = many.scores(many.ours(y, sizes, loss="squared"), 600)
    assert false < 0.05 + 2 * np.sqrt(0.05 / true)
    assert 0.03 < at_5 < 0.05 + 2 * np.sqrt(0.05 / 5400)
    assert at_01 < 0.001 + 2 * np.sqrt(0.001 / 5400)
    if noise in ("clean", "spoilt"):
        assert true >= {"clean": 0.98, "spoilt": 1.5}[noise] * plain[0]
    elif noise == "by gene":  # no test is noisier in all the responses, so least squares pools
        assert plain[1] > 0.1
    else:
        assert plain[1] < 0.05 + 2 * np.sqrt(0.05 / plain[0])


def test_the_work_needs_little_beside_the_residuals():
    y = np.random.default_rng(0).normal(size=(200, 12_000)).astype(np.float32)
    tracemalloc.start()
    rm.rlm_many("~ x", {"x": np.arange(200) % 2}, responses=y).params.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * y.size + 12e6

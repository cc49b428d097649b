"""The paragraph for a paper, and what the summary says in its lines."""

import html
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import robustm as rm
from robustm.cli import main
from tests.studies.grouped import load

PENGUINS = "bill_length_mm ~ species + sex + flipper_length_mm"


def flat(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("fitter", "options", "said", "unsaid"),
    [
        (
            rm.rlm_adaptive,
            {},
            ["Huber's loss", "smoothed form of R_hat", "the package chose"],
            "least squares",
        ),
        (
            rm.rlm_adaptive,
            {"rule": "argmin", "loss": "fair"},
            ["fair loss", "to minimise R_hat"],
            "smoothed",
        ),
        (rm.rlm_adaptive, {"target": "mean"}, ["the mean response", "bias of clipping"], "typical"),
        (rm.rlm_adaptive, {"loss": "asymmetric_huber"}, ["not tilted"], "asymmetric"),
        (
            rm.rlm_adaptive,
            {"penalty": "ridge", "strength": 2},
            ["ridge", "The threshold was chosen"],
            "standard errors",
        ),
        (
            rm.rlm_adaptive,
            {"groups": "year"},
            ["we specified", "by year (jackknife of 3 groups)"],
            "package chose",
        ),
        (
            rm.rlm_adaptive,
            {"strata": "island", "fpc": 0.1, "sampling_weights": "year"},
            ["333 sampled units in 3 strata", "finite", "sampling weights"],
            "clustered",
        ),
        (rm.rlm, {}, ["customary", "1.345 times"], "chosen from the data"),
        (
            rm.rlm,
            {"threshold": 3, "weights": "year"},
            ["given by us. It was 3.000", "precision weights"],
            "customary",
        ),
        (rm.rlm, {"method": "MM"}, ["MM-estimation", "4.685 times"], "Huber"),
        (
            rm.rlm,
            {"loss": "squared", "cov_type": "rhat"},
            ["least squares", "328 degrees"],
            "threshold",
        ),
        (rm.rq, {"tau": 0.25}, ["quantile regression at tau = 0.25."], "R_hat"),
        (rm.rq, {"tau": [0.25, 0.5]}, ["tau = 0.25 and 0.5."], "R_hat"),
        (
            rm.compare_losses,
            {"losses": ["fair", "huber"]},
            ["We compared the losses", "best of several"],
            "customary",
        ),
    ],
)
def test_the_paragraph_is_true_of_each_estimator(fitter, options, said, unsaid):
    fit = fitter(PENGUINS, load("palmerpenguins", "penguins"), **options)
    text = fit.methods()
    shared = [
        PENGUINS,
        "333 rows; left out were 11 with missing values",
        f"robustm {rm.__version__}",
        "Bellec",
    ]
    assert [x for x in said + shared if x not in text] == []
    assert unsaid not in text
    assert pickle.loads(pickle.dumps(fit)).methods() == text


def test_it_tells_of_rows_set_aside_random_effects_and_withheld_intervals():
    assert (
        "set aside 4 further rows"
        in rm.rlm_adaptive("log.light ~ log.Te", load("robustbase", "starsCYG")).methods()
    )
    mixed = rm.rlm_adaptive("Reaction ~ Days + (Days | Subject)", load("lme4", "sleepstudy"))
    assert "random effects for Subject (18 levels)" in mixed.methods()
    with pytest.warns(rm.RobustmWarning):
        exact = rm.rlm_adaptive("y ~ x", {"x": range(9), "y": range(9)})
    assert "No intervals or tests are given" in exact.methods()


def test_every_older_fit_has_one_with_the_version_that_made_it(monkeypatch):
    monkeypatch.setattr("robustm._results.stored._HEADER", {"format": 5, "robustm": "9"})
    for path in sorted((Path(__file__).parent / "stored").glob("format[1-4].pickle")):
        for fit in pickle.loads(path.read_bytes()).values():
            if isinstance(fit, rm.RLMResults):
                assert "package robustm 0." in pickle.loads(pickle.dumps(fit)).methods()


def test_reports_end_with_it_and_the_command_prints_it(tmp_path, capsys):
    path, genes = "vignettes/data/stackloss.csv", np.random.default_rng(0).normal(size=(12, 60))
    data = rm.read_table(Path(__file__).parents[2] / path)
    fits = [x("stack.loss ~ Air.Flow", data) for x in (rm.rlm_adaptive, rm.compare_losses)]
    fits += [
        rm.rq(fits[0].formula, data, tau=[0.4, 0.6]),
        rm.rlm_many("~ g", {"g": list("ab") * 6}, responses=genes),
    ]
    for fit in fits:
        fit.report(tmp_path / "report.html")
        page = html.unescape(re.sub("<.*?>", "", (tmp_path / "report.html").read_text("utf-8")))
        assert page.strip().endswith(fit.methods())
    assert main(["fit", str(Path(__file__).parents[2] / path), fits[0].formula, "--methods"]) == 0
    assert capsys.readouterr().out.strip() == fits[0].methods()


def test_what_was_allowed_for_is_one_line_of_a_short_summary():
    fit = rm.rlm_adaptive("log(weight) ~ Time + factor(Diet)", load("datasets", "ChickWeight"))
    assert "grouped_rows" in fit.diagnostics().notes
    assert "grouped_rows" in repr(fit.diagnostics())
    assert "grouped_rows" not in str(fit.summary())
    assert "Standard errors clustered by Chick (jackknife of 50 groups), as" in flat(fit.summary())
    assert len(str(fit.summary()).splitlines()) <= 40


def test_the_mean_is_a_warning_only_where_it_leads_elsewhere():
    rng, arm = np.random.default_rng(0), np.arange(4000) % 2
    larger = rng.lognormal(size=4000) * (1 + arm)
    fit = rm.rlm_adaptive("y ~ arm", {"arm": arm, "y": larger})
    assert not fit.diagnostics().warnings
    assert "Slopes describe the typical response. The effect on the mean differs for arm" in flat(
        fit.summary()
    )
    spread = 0.5 + arm / 1.5
    same_mean = np.exp(spread * rng.normal(size=4000) - spread**2 / 2)
    assert rm.rlm_adaptive("y ~ arm", {"arm": arm, "y": same_mean}).diagnostics().warnings == (
        "not_the_mean",
    )


def test_a_report_concludes_with_the_difference_in_differences(tmp_path):
    fit = rm.rlm_adaptive("ldurat ~ afchnge * highearn", load("wooldridge", "injury")[::4])
    fit.report(tmp_path / "report.html")
    conclusion = (tmp_path / "report.html").read_text("utf-8").partition('id="warnings"')[0]
    assert f"afchnge:highearn: {fit.params.iloc[-1]:+.3f}"[:-1] in conclusion
    assert "a difference in differences" in conclusion

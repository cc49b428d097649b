import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.cli import main
from robustm.exceptions import DataError, InputError
from tests.studies import designs

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = json.loads((REFERENCE / "designs.json").read_text())["surveys"]
DESIGN = {"strata": "h", "groups": "dnum", "sampling_weights": "w", "fpc": "N"}


def table(name):
    return pd.read_csv(REFERENCE / "designs_data" / f"{name}.csv.xz")


def squares(formula, data, **options):
    return rm.rlm(formula, data, loss="squared", **options)


@pytest.mark.parametrize("case", CASES, ids=lambda x: f"{x['table']} {x['formula']}")
def test_the_errors_are_those_of_the_jackknife_in_r(case):
    fit = squares(case["formula"], table(case["table"]), **case["options"])
    assert_allclose(fit.params, case["params"], rtol=1e-8)
    assert_allclose(fit.bse, case["bse"], rtol=1e-6)
    if fit.nobs == len(table(case["table"])):  # units without a row give no degrees of freedom
        assert fit.df_inference == case["df"]


def test_codes_that_restart_get_a_message_and_the_strata_mend_them():
    options = {"groups": "SDMVPSU", "sampling_weights": "WTMEC2YR"}
    with pytest.warns(rm.RobustmWarning, match="strata="):
        rm.rlm_adaptive("HI_CHOL ~ agecat", table("nhanes"), **options)
    fit = rm.rlm_adaptive("HI_CHOL ~ agecat", table("nhanes"), strata="SDMVSTRA", **options)
    assert_allclose(fit.conf_int().iloc[2], [0.14, 0.20], atol=0.006)
    assert "31 sampled units in 15 strata" in fit.methods()


def test_a_lone_unit_counts_its_distance_from_the_whole_fit():
    data = table("apistrat").assign(h=np.r_[-1, np.arange(199) % 3])
    fit = squares("api00 ~ 1", data, strata="h")
    y, moves = data.api00.to_numpy(), []
    for k, h in enumerate(data.h):
        n = (data.h == h).sum()
        weights = np.where(data.h == h, n / max(n - 1, 1), 1.0) * (np.arange(200) != k)
        moves.append((np.average(y, weights=weights), 1 - 1 / n if n > 1 else 1))
    means, scales = np.transpose(moves)
    assert_allclose(fit.bse.item() ** 2, scales @ (means - means.mean()) ** 2)
    assert "a single unit was sampled" in " ".join(str(fit.summary()).split())


def test_shares_counts_arrays_and_absorbed_effects_give_one_answer():
    data = table("districts")
    fit = squares("api00 ~ ell + stype", data, **DESIGN)
    others = [
        squares(fit.formula, data, **DESIGN | {"fpc": data.n / data.N}),
        squares("api00 ~ ell | stype", data, **DESIGN),
        rm.rlm_fit(
            fit.design_matrix(),
            data.api00,
            loss="squared",
            **{k: data[x] for k, x in DESIGN.items()},
        ),
        pickle.loads(pickle.dumps(fit)).with_cov("cluster"),
    ]
    assert_allclose([x.bse["ell"] for x in others], fit.bse["ell"])


@pytest.mark.parametrize("fitter", [rm.rlm_adaptive, rm.rlm, rm.rq])
def test_every_fit_takes_the_design(fitter):
    data = table("apistrat")
    plain, stratified = (
        fitter("enroll ~ 1", data, sampling_weights="pw", strata="stype", fpc=x)
        for x in (None, 0.75)
    )
    assert_allclose(stratified.bse, plain.bse / 2)
    assert plain.bse.item() < fitter("enroll ~ 1", data, sampling_weights="pw").bse.item()


def test_the_command_takes_it_too(capsys):
    path = REFERENCE / "designs_data" / "apistrat.csv.xz"
    design = "--strata stype --fpc fpc --sampling-weights pw --loss squared --format json"
    main(["fit", str(path), "enroll ~ 1", *design.split()])
    assert_allclose(
        json.loads(capsys.readouterr().out)["coefficients"][0]["std_error"], CASES[1]["bse"]
    )


@pytest.mark.parametrize(
    ("fpc", "cause"),
    [
        (5, "units were sampled in the stratum"),
        ("api00", "elsewhere in"),
        (1, "no sampling error"),
        (-0.5, "fpc is -0.5"),
    ],
)
def test_an_impossible_population_is_refused(fpc, cause):
    with pytest.raises(DataError, match=cause):
        squares("enroll ~ 1", table("apistrat"), strata="stype", fpc=fpc)


def test_no_other_covariance_silently_drops_the_design():
    with pytest.raises(InputError, match="strata is used only by"):
        squares("enroll ~ 1", table("apistrat"), strata="stype", cov_type="rhat")
    with pytest.raises(InputError, match="survey's design"):
        squares("enroll ~ 1", table("apistrat"), strata="stype").with_cov("cluster", "meals")


def test_tuned_intervals_cover_a_real_population():
    population = designs.POPULATIONS["tuning"][1]
    data = designs.population(population, 15)
    assert np.mean([designs.one_survey(population, data, (2,), k)[0] for k in range(40)]) > 0.9

"""Placebo event studies: the castle doctrine laws, dealt out to the states at random.

python -m tests.studies.events
"""

import numpy as np

import robustm as rm
from tests.studies.dependent import generator
from tests.studies.grouped import load
from tests.studies.settings import print_header, print_row, replicate

FORMULA = "l_homicide ~ i(since, ref=c(-1, NA)) | sid + year"


def placebo(data, loss, replication):
    """Return whether the test of the years before rejects, and the share of intervals with 0."""
    starts = data.year.where(data.lag0 == 1).groupby(data.sid).min()
    starts[:] = generator("events", replication).permutation(starts)
    data = data.assign(since=(data.year - data.sid.map(starts)).clip(-5, 3))
    fit = rm.rlm_adaptive(FORMULA, data, loss=loss, panel=("sid", "year"))
    pvalues = np.r_[fit.wald_test(keep="::-").pvalue, fit.pvalues]
    assert np.isfinite(pvalues).all()
    return pvalues[0] < 0.05, np.mean(pvalues[1:] >= 0.05)


if __name__ == "__main__":
    castle = load("causaldata", "castle")[["sid", "year", "lag0", "l_homicide"]]
    print_header("loss", "the joint test rejects", "intervals cover")
    for name in ("huber", "squared"):
        print_row(name, *replicate(placebo, 400, castle, name).mean(axis=0))

"""Absorbed subjects give the tests of a column for each subject."""

import pickle

import numpy as np
import pandas as pd
import pytest

import robustm as rm


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
@pytest.mark.parametrize(
    ("subjects", "size", "holes", "absorbed", "options"),
    [
        (3, 2, 0.0, "subject", {}),
        (12, 2, 0.2, "subject", {}),
        (8, 4, 0.1, "subject", {}),
        (8, 4, 0.0, "subject", {"weights": "w"}),
        (10, 3, 0.05, "batch + subject", {"cov_type": "uneven"}),
        (12, 2, 0.1, "subject", {"loss": "squared"}),
    ],
)
def test_as_with_their_dummies(subjects, size, holes, absorbed, options):
    rng, n = np.random.default_rng(size), subjects * size
    data = pd.DataFrame({"arm": np.arange(n) % size, "subject": np.arange(n) // size}).map(
        "s{}".format
    )
    data = data.assign(w=rng.uniform(0.5, 2, n), batch=rng.choice(list("abc"), n))
    y = rng.standard_t(3, (n, 120)) * np.where(data[["arm"]] == "s3", 3, 1)
    y[rng.random(y.shape) < holes] = np.nan
    order = rng.permutation(n)
    own, dummies = (
        rm.rlm_many(f"~ arm {sign} {absorbed}", data.iloc[order], responses=y[order], **options)
        for sign in "|+"
    )
    for each in (own, pickle.loads(pickle.dumps(own))):
        tables = [x.tidy().query("term.str.startswith('arm')") for x in (each, dummies)]
        pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in tables), rtol=1e-6)

"""What a release pickled besides its results: summaries, and the scikit-learn estimator.

Run as a script with a release first on the path, this writes that release's pickle to a file.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustm as rm
from robustm.sklearn import AdaptiveHuberRegressor

RELEASES = sorted(Path(__file__).parent.glob("others_*.pickle"))
NEW = np.array([[0.5, -1.0], [2.0, 3.0]])


def answers(made):
    texts = [(x.as_text(), x.as_latex()) for x in (made["summary"], made["comparison summary"])]
    estimator = made["estimator"]
    return texts, np.r_[estimator.predict(NEW), estimator.results_.bse, estimator.threshold_]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # of another scikit-learn
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_they_open_and_say_the_same(release):
    made, (texts, numbers) = pickle.loads(release.read_bytes())
    found = answers(made)
    assert found[0] == texts
    assert_allclose(found[1], numbers, rtol=1e-8)
    assert "<table" in made["summary"].as_html()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    data = {"a": X[:, 0], "b": X[:, 1], "y": X.sum(axis=1) + rng.standard_t(2, 40)}
    made = {
        "summary": rm.rlm_adaptive("y ~ a + b", data).summary(),
        "comparison summary": rm.compare_losses("y ~ a + b", data).summary(),
        "estimator": AdaptiveHuberRegressor().fit(X, data["y"]),
    }
    with open(sys.argv[1], "xb") as file:
        pickle.dump((made, answers(made)), file, protocol=4)

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_configure():
    """The workers inherit this. Each has a core, for which its own threads would only fight."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _a_fault_in_a_check_is_an_error(monkeypatch):
    monkeypatch.setattr("robustm._results.checks.unchecked.SURVIVED", ())


@pytest.fixture(autouse=True)
def _no_figure_stays_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def stackloss_csv():
    return str(ROOT / "vignettes" / "data" / "stackloss.csv")


@pytest.fixture
def stackloss(stackloss_csv):
    return pd.read_csv(stackloss_csv)


@pytest.fixture(scope="session")
def r_fits():
    """What R computed; see reference/fits.R."""
    return json.loads((ROOT / "tests" / "reference" / "fits.json").read_text())


@pytest.fixture
def table():
    """A mixed table with heavy-tailed noise, where y = 1 + 2 x - z + 1.5 [g = b]."""
    rng = np.random.default_rng(11)
    n = 150
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.uniform(0.5, 2, n),
            "site": np.arange(n) % 25,
        }
    )
    return frame.assign(y=1 + 2 * frame.x - frame.z + 1.5 * (frame.g == "b") + rng.standard_t(3, n))

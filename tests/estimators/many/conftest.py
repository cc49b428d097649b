import numpy as np
import pandas as pd
import pytest

import robustm as rm


def _study(genes=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": np.repeat(list("abc"), [6, 8, 10]), "age": rng.uniform(20, 70, 24)},
        index=[f"s{i}" for i in range(24)],
    ).assign(pair=np.arange(24) // 2, after=np.arange(24) % 2, w=1.0 + np.arange(24) % 3)
    y = rng.standard_t(3, (24, genes)) * rng.lognormal(0, 0.3, genes)
    y[6:14, :5] += 10
    return data, pd.DataFrame(y, data.index, [f"gene{j}" for j in range(genes)])


@pytest.fixture(scope="session")
def study():
    """Return a maker of samples and their responses, of which the first five are up in group b."""
    return _study


@pytest.fixture(scope="session")
def shared():
    data, y = _study()
    return rm.rlm_many("~ g + age", data, responses=y)

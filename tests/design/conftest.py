import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 30
    return pd.DataFrame(
        {
            "y": rng.normal(10, 1, n),
            "x": rng.uniform(1, 6, n),
            "z": rng.normal(size=n),
            "k": np.arange(n) % 7,
            "g": np.tile(["a", "b", "c"], n // 3),
            "h": np.repeat(["u", "v"], n // 2),
        }
    )

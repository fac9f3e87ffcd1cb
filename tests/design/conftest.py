import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """Simulated rows with numbers and factors of several sizes."""
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(3, 1, n),
            "z": rng.uniform(1, 2, n),
            "k": rng.integers(1, 5, n),
            "f": rng.choice(["lo", "mid", "hi"], n),
            "h": rng.choice(["u", "v"], n),
            "e": rng.choice(["p", "q", "r"], n),
            "g": rng.choice(["Ohio", "Iowa", "Utah", "Maine", "Texas", "Idaho"], n),
        }
    )

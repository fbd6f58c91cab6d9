import numpy as np
import pandas as pd
import pytest

from omnigym import orders


@pytest.fixture
def sales():
    """Sixty order lines of March 2024, on whole minutes."""
    generator = np.random.default_rng(5)
    minutes = pd.to_timedelta(np.sort(generator.integers(31 * 24 * 60, size=60)), "min")
    return pd.DataFrame(
        {
            "order_date": pd.Timestamp("2024-03-01") + minutes,
            "store": generator.choice(["web", "Zürich Süd", "Old Town"], 60),
            "product": generator.choice(["lamp", "lamp", "mug"], 60),
            "quantity": generator.choice([1, 1, 2, 3, -1, 1200], 60),
            "price": 12.75,
        }
    )


@pytest.fixture
def fit_text(tmp_path):
    """Fit a log that is given as text or bytes. Its online channel is "web" unless named."""

    def run(text, online="web", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return orders.fit(path, online, **{"stock": 3} | options)

    return run

"""Random tables in random layouts come back whole, and damaged files give a message."""

import os

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.data.files.writers import mutated, random_file
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
# Raise it for a longer search.
CASES = int(os.environ.get("BVARJAX_READER_CASES", 150))


def test_a_random_table_in_a_random_layout_is_read_back(read_text):
    for seed in range(CASES):
        table, raw = random_file(seed)
        found = read_text(raw)
        assert sorted(found) == sorted(table), seed
        pd.testing.assert_frame_equal(
            found[list(table)], table, check_exact=True, obj=f"seed {seed}"
        )


def test_a_damaged_file_gives_a_table_or_a_message(read_text):
    stored = [path.read_bytes() for path in sorted((FIXTURES / "layouts").glob("*_[a-z].???*"))]
    outcomes = set()
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        raw = mutated(rng, random_file(seed)[1] if seed % 2 else stored[seed // 2 % len(stored)])
        try:
            frame = read_text(raw, **({"to": "annual"} if seed % 7 == 0 else {}))
        except bv.DataError as error:
            outcomes.add("message")
            assert "table.csv" in str(error)
        else:
            outcomes.add("table")
            assert frame.size and (frame.dtypes == np.float64).all(), seed
            assert frame.index.is_unique and frame.index.is_monotonic_increasing, seed
    assert outcomes == {"message", "table"}

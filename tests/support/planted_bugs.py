"""Showing that a seeded simulation can fail."""

import pytest


def assert_caught(run_seed, seeds, symptom):
    """One of the first `seeds` fails with that symptom, and says how to replay it."""
    with pytest.raises(AssertionError, match=symptom) as caught:
        for seed in range(seeds):
            run_seed(seed)
    assert "replay with" in caught.value.__notes__[0]

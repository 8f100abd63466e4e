import pytest

from whittlecdn.evaluation import tuning
from whittlecdn.evaluation.tuner.budget import Budget


@pytest.fixture(scope="module", autouse=True)
def _clock_stands_still():
    """However busy the machine, a budget buys all the work that it stands for."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "Budget", lambda seconds: Budget(seconds, clock=lambda: 0))
        yield

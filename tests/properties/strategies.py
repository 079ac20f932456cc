"""Random models for Hypothesis, and the settings that make each run the same and quick."""

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from random_models import KINDS, LAYOUTS

AUTONOMOUS = tuple(kind for kind in KINDS if kind != "forced")


def recipes(kinds=KINDS, layouts=LAYOUTS):
    """Arguments for `random_case`."""
    return st.tuples(st.integers(0, 10**6), st.sampled_from(kinds), st.sampled_from(layouts))


def examples(count):
    """A seed has no simpler neighbour, so failures are not shrunk."""
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=[HealthCheck.too_slow],
    )

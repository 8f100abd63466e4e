"""Costs of the shipped scenarios, computed independently of the project and good to 0.05%.

They come from closed forms, and from relative value iteration with queues cut off at 70 or 150.
"""

KNOWN_COSTS = {
    "pair": {
        "whittle": 34.226,
        "max-weight": 34.8,
        "uniform-busy": 36.76,
        "weighted-busy": 35.519,
        "optimal": 33.0,
        "balanced-fair": 36.0,
        "uniform": None,
        "weighted": 69.0,
    },
    "trio": {
        "whittle": 49.479,
        "max-weight": 55.884,
        "uniform-busy": 64.962,
        "weighted-busy": 57.236,
        "optimal": 46.667,
        "balanced-fair": 60.0,
        "uniform": None,
        "weighted": 160.0,
    },
    "lopsided": {
        "whittle": 56.44,
        "max-weight": 59.684,
        "uniform-busy": 66.655,
        "weighted-busy": 65.164,
        "optimal": 49.47,
        "balanced-fair": 62.5,
        "uniform": None,
        "weighted": None,
    },
    "w": {
        "whittle": 76.865,
        "max-weight": 63.302,
        "uniform-busy": 77.351,
        "weighted-busy": 82.174,
        "optimal": 58.162,
        "balanced-fair": 68.333,
        "uniform": None,
        "weighted": None,
    },
    "mixed": {
        "whittle": 12.805,
        "max-weight": 11.999,
        "uniform-busy": 14.048,
        "weighted-busy": 15.597,
        "optimal": 11.519,
        "uniform": 78.667,
        "weighted": None,
    },
    "ring": {"balanced-fair": 341.393, "uniform": None, "weighted": 1132.5},
}
"""None where the policy is unstable."""

SIMULATED_RING = {"whittle": (295.6, 0.4), "max-weight": (310.8, 0.5)}
"""The mean of 12 long runs, and the half-width of its 95% interval."""

"""Figures computed independently of the project. All of them are used when `../shared` is there."""

import json
from pathlib import Path

_ALL = Path(__file__).parents[3] / "shared" / "reference" / "values.json"

COSTS = {
    "pair": {"whittle": 34.226, "max-weight": 34.8},
    "trio": {"whittle": 49.479, "max-weight": 55.884},
    "w": {"whittle": 76.865, "max-weight": 63.302},
}
INDICES = {
    "pair": {
        "f1": {"s1": {1: -26.0, 5: -260.0, 50: -17225.0}, "s2": {1: -26.0, 5: -260.0, 50: -17225.0}}
    },
    "mixed": {
        "f1": {
            "s1": {1: -5.185185185185185, 5: -104.36031092821216, 50: -10232.888889778305},
            "s2": {1: -11.666666666666666, 5: -408.3333333333333, 50: -263958.3333333333},
        },
        "f2": {
            "s1": {1: -3.75, 5: -22.578125, 50: -247.5},
            "s2": {1: -7.5, 5: -55.46296296296296, 50: -727.5000000352874},
            "s3": {1: -1.5, 5: -8.0584, 50: -83.05555555555556},
        },
    },
    "ring": {
        "f2": {
            "s2": {1: -75.0, 5: -1480.3125, 50: -172157801787.7934},
            "s3": {1: -33.333333333333336, 5: -300.0, 50: -18000.0},
        }
    },
}
if _ALL.exists():
    INDICES = {name: known["index"] for name, known in json.loads(_ALL.read_text()).items()}

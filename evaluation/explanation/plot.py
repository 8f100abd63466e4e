"""The timeline of a request as an image."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from whittlecdn.agents.log_names import escaped
from whittlecdn.evaluation.explanation.account import Account, Use
from whittlecdn.evaluation.explanation.timeline import ServerTimeline
from whittlecdn.evaluation.explanation.wording import label

_SLOTS = 1000
_BAND = 0.8
_LONGEST_LABEL = 40
_STYLE: Any = {
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "svg.fonttype": "none",
    "text.parse_math": False,  # A name with dollar signs is text.
}


def draw(account: Account, title: str, image_format: str) -> bytes:
    """A band for each server, divided at each moment as its rate was."""
    timeline = ServerTimeline.of(account, _SLOTS)
    edges = np.linspace(0, account.time, _SLOTS + 1)
    totals: dict[Use, float] = dict.fromkeys(timeline.uses, 0)
    for (use, _), time in account.parts.items():
        shown = account.summarised(use)
        totals[shown] = totals.get(shown, 0) + time
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        canvas = Figure(figsize=(10, 1.9 + 0.6 * len(timeline.shares)), layout="constrained")
        axes = canvas.add_subplot()
        for row, shares in enumerate(timeline.shares.values()):
            floor = np.full(_SLOTS, -row - _BAND / 2)
            for use, share in shares.items():
                top = floor + share * _BAND
                axes.stairs(top, edges, baseline=floor, fill=True, lw=0, fc=timeline.colour(use))
                floor = top
        axes.set_yticks(-np.arange(len(timeline.shares)), map(_short, timeline.shares))
        axes.tick_params(left=False)
        axes.set(xlim=(0, account.time), ylim=(0.5 - len(timeline.shares), 0.5))
        axes.set_xlabel("seconds since it arrived")
        axes.set_title(_short(title, 110), loc="left")
        keys = [
            Patch(fc=timeline.colour(use), label=_key(use, time, account))
            for use, time in totals.items()
            if time * _SLOTS >= account.time
        ]
        canvas.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
        canvas.savefig(image, format=image_format, dpi=150)
    return image.getvalue()


def _key(use: Use, time: float, account: Account) -> str:
    return f"{_short(label(use))} ({time / account.time:.1%})"


def _short(text: str, most: int = _LONGEST_LABEL) -> str:
    text = escaped(text)
    return text if len(text) <= most else text[: most - 1] + "…"

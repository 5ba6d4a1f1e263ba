"""A trace as an image: a panel for each source, with its ages above a strip of its actions."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from isac_gym.model.dynamics import IDLE, MODE_COLOURS, MODE_NAMES
from isac_gym.render.viewer import SHOWN_SLOTS, Trace

_WIDTH, _HEADER, _LEFT, _STEP = 720, 32, 112, 12
_INK, _STATION, _FAINT = "#1c1c1c", "#b0b7c0", "#e4e7eb"


@cache
def _font() -> Any:
    return ImageFont.load_default(12)


def draw(trace: Trace) -> NDArray[np.uint8]:
    """Return an RGB frame. Its size depends on the number of sources alone, as a video needs."""
    sources = trace.ages.shape[1]
    panel = 208 if sources == 1 else 96 if sources <= 4 else 64
    image = Image.new("RGB", (_WIDTH, _HEADER + panel * sources), "white")
    pen = ImageDraw.Draw(image)
    _legend(pen, trace.title)
    top_age = 5 * -(-int(trace.ages.max()) // 5)
    for source in range(sources):
        _panel(pen, trace, source, _HEADER + panel * source, panel, top_age)
    return np.array(image)


def _text(pen: ImageDraw.ImageDraw, x: float, y: float, text: str, anchor: str = "lm") -> float:
    pen.text((x, y), text, _INK, _font(), anchor)
    return x + pen.textlength(text, _font())


def _mark(pen: ImageDraw.ImageDraw, x: float, y: float, colour: str, success: bool) -> None:
    pen.rectangle((x + 1, y - 5, x + _STEP - 2, y + 4), colour if success else None, colour, 1)


def _legend(pen: ImageDraw.ImageDraw, title: str) -> None:
    y, x = _HEADER // 2, 236.0
    _text(pen, 8, y, title)
    pen.line((x, y, x + _STEP, y), _INK, 2)
    x = _text(pen, x + _STEP + 4, y, "monitor age m") + 10
    marks = [(_STATION, True, "station age b")]
    marks += [(MODE_COLOURS[mode], True, MODE_NAMES[mode]) for mode in range(IDLE)]
    for colour, success, label in [*marks, (_INK, False, "failed")]:
        _mark(pen, x, y, colour, success)
        x = _text(pen, x + _STEP + 3, y, label) + 10


def _panel(
    pen: ImageDraw.ImageDraw, trace: Trace, source: int, top: int, height: int, top_age: int
) -> None:
    ceiling, floor, right = top + 4, top + height - 22, _LEFT + _STEP * (SHOWN_SLOTS + 1)
    monitor, station = trace.ages[-1, source]
    _text(pen, 8, top + height / 2 - 16, f"source {source}")
    _text(pen, 8, top + height / 2, f"m {monitor}, b {station}")
    for age, y in ((top_age, ceiling), (0, floor)):
        pen.line((_LEFT, y, right, y), _FAINT)
        _text(pen, _LEFT - 4, y, str(age), "rm")
    heights = floor - (floor - ceiling) * trace.ages[:, source] / top_age
    outline = []
    for slot, (monitor_y, station_y) in enumerate(heights.round()):
        x = _LEFT + _STEP * slot
        pen.rectangle((x, station_y, x + _STEP, floor), _STATION)
        outline += [(x, monitor_y), (x + _STEP, monitor_y)]
    pen.line(outline, _INK, 2)
    for slot, mode in enumerate(trace.modes[:, source]):
        if mode != IDLE:
            won = bool(trace.success[slot, source])
            _mark(pen, _LEFT + _STEP * slot, floor + 9, MODE_COLOURS[mode], won)

"""A trace as an image: a panel for each source, with its state above a strip of its actions."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from isac_gym.model.dynamics import MODE_COLOURS
from isac_gym.render.trace import SHOWN_SLOTS, Trace, written

_WIDTH, _HEADER, _LEFT, _STEP = 720, 32, 112, 12
_RIGHT = _LEFT + _STEP * (SHOWN_SLOTS + 1)
_INK, _STATION, _FAINT, _ARRIVAL = "#1c1c1c", "#b0b7c0", "#e4e7eb", "#cc79a7"
# The rest of Okabe and Ito's colours, for arms with more modes. Further modes share them.
_COLOURS = (*MODE_COLOURS[:-1], "#cc79a7", "#d55e00", "#56b4e9", "#f0e442", "#000000")
# Fields other than ages each have a band. Heights are multiples of 16, as video codecs want.
_BAND, _MOST_BANDS = 32, 4

Pen = ImageDraw.ImageDraw


@cache
def _font() -> Any:
    return ImageFont.load_default(12)


def draw(trace: Trace) -> NDArray[np.uint8]:
    """Return an RGB frame. Its size depends on the scenario alone, as a video needs."""
    sources = trace.values.shape[1]
    bands = range(len(trace.fields))[2 * trace.has_ages : _MOST_BANDS]
    main = 32 if not trace.has_ages else 208 if sources == 1 else 96 if sources <= 4 else 64
    band = _BAND * (1 if trace.has_ages or sources > 4 else 3 if sources == 1 else 2)
    panel = main + band * len(bands)
    header = _HEADER if trace.has_ages else _HEADER + 16
    image = Image.new("RGB", (_WIDTH, header + panel * sources), "white")
    pen = ImageDraw.Draw(image)
    _legend(pen, trace)
    for source in range(sources):
        top = header + panel * source
        strip = top + panel - 13
        if trace.has_ages:
            _ages(pen, trace, source, top, main)
            first = top + main - 16
        else:
            first, strip = top + 4, strip - 8
            _text(pen, 8, strip, f"source {source}")
        for place, field in enumerate(bands):
            _band(pen, trace, source, field, first + band * place, band)
        for slot, mode in enumerate(trace.modes[:, source]):
            if mode != trace.idle:
                won = bool(trace.success[slot, source])
                _mark(pen, _LEFT + _STEP * slot, strip, _COLOURS[mode % len(_COLOURS)], won)
    return np.array(image)


def _text(pen: Pen, x: float, y: float, text: str, anchor: str = "lm") -> float:
    pen.text((x, y), text, _INK, _font(), anchor)
    return x + pen.textlength(text, _font())


def _cut(pen: Pen, text: str, room: float) -> str:
    """Return as much of a name as fits in `room` pixels."""
    text = text[:40]
    while len(text) > 2 and pen.textlength(text, _font()) > room:
        text = text.removesuffix(".")[:-1] + "."
    return text


def _mark(pen: Pen, x: float, y: float, colour: str, success: bool) -> None:
    pen.rectangle((x + 1, y - 5, x + _STEP - 2, y + 4), colour if success else None, colour, 1)


def _legend(pen: Pen, trace: Trace) -> None:
    y, x = _HEADER // 2, 236.0
    _text(pen, 8, y, trace.title)
    marks = [(c, True, name) for c, name in zip(_COLOURS, trace.mode_names[:-1], strict=False)]
    if trace.has_ages:
        age = " age"
        if trace.arrived is not None:  # Shorter names make room for it.
            _arrival(pen, x, y - 2)
            x, age = _text(pen, x + _STEP + 3, y, "arrival") + 10, ""
        pen.line((x, y, x + _STEP, y), _INK, 2)
        x = _text(pen, x + _STEP + 4, y, f"monitor{age} m") + 10
        marks = [(_STATION, True, f"station{age} b"), *marks, (_INK, False, "failed")]
    else:
        if len(trace.fields) > _MOST_BANDS:
            _text(pen, _WIDTH - 8, y, f"first {_MOST_BANDS} of {len(trace.fields)} fields", "rm")
        y, x = y + 18, _LEFT
        room = (_WIDTH - _LEFT) / len(marks) - _STEP - 13
        marks = [(colour, True, _cut(pen, name, room)) for colour, _, name in marks]
    for colour, success, label in marks:
        _mark(pen, x, y, colour, success)
        x = _text(pen, x + _STEP + 3, y, label) + 10


def _bars(pen: Pen, heights: np.ndarray, floor: float, colour: str) -> None:
    for slot, y in enumerate(heights):
        pen.rectangle((_LEFT + _STEP * slot, y, _LEFT + _STEP * (slot + 1), floor), colour)


def _outline(pen: Pen, heights: np.ndarray) -> None:
    corners = [(_LEFT + _STEP * (i + side), y) for i, y in enumerate(heights) for side in (0, 1)]
    pen.line(corners, _INK, 2)


def _axis(pen: Pen, values: np.ndarray, low: float, high: float, floor: int, ceiling: int) -> Any:
    """Draw the lines at `low` and `high`, and return the heights of `values` between them."""
    for value, y in ((high, ceiling), (low, floor)):
        pen.line((_LEFT, y, _RIGHT, y), _FAINT)
        _text(pen, _LEFT - 4, y, written(value), "rm")
    return (floor - (floor - ceiling) * (values - low) / (high - low)).round()


def _ages(pen: Pen, trace: Trace, source: int, top: int, height: int) -> None:
    ages, floor = trace.values[:, source, :2], top + height - 22
    _text(pen, 8, top + height / 2 - 16, f"source {source}")
    _text(pen, 8, top + height / 2, f"m {ages[-1, 0]:.0f}, b {ages[-1, 1]:.0f}")
    top_age = 5 * -(-trace.values[..., 0].max() // 5)
    monitor, station = _axis(pen, ages, 0, top_age, floor, top + 4).T
    _bars(pen, station, floor, _STATION)
    _outline(pen, monitor)
    if trace.arrived is not None:
        for slot in np.flatnonzero(trace.arrived[:, source]).tolist():
            _arrival(pen, _LEFT + _STEP * (slot + 1), floor)


def _arrival(pen: Pen, x: float, y: float) -> None:
    """Point up at the first station age that holds the fresh data."""
    pen.polygon([(x + 6, y), (x + 2, y + 3), (x + 10, y + 3)], _ARRIVAL)


def _band(pen: Pen, trace: Trace, source: int, field: int, top: int, height: int) -> None:
    values, floor = trace.values[..., field], top + height - 9
    low, high = min(values.min(), 0), values.max()
    heights = _axis(
        pen, values[:, source], low, high if high > low else low + max(1, -low), floor, top + 7
    )
    _bars(pen, heights, floor, _FAINT)
    _outline(pen, heights)
    _text(pen, 8, top + height / 2 - 1, _cut(pen, trace.fields[field], 68))

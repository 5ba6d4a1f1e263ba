"""The recent past of each member, kept for `render`, as text or in a window."""

import importlib.util
from collections import deque
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from isac_gym.model.dynamics import IDLE
from isac_gym.support.checks import check_choice

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "ansi", "human"], "render_fps": 8}
SHOWN_SOURCES, SHOWN_SLOTS, _TEXT_SLOTS = 10, 48, 16


class Trace(NamedTuple):
    """One member's last T slots, for the first sources of `n_sources`.

    `ages` is shaped (T + 1, sources, 2) and ends with the present `slot`. `modes[t]` and
    `success[t]` are what led from `ages[t]` to `ages[t + 1]`.
    """

    slot: int
    n_sources: int
    ages: np.ndarray
    modes: np.ndarray
    success: np.ndarray

    @property
    def title(self) -> str:
        """The slot, and how many sources are left out."""
        shown = self.ages.shape[1]
        part = f", first {shown} of {self.n_sources} sources" if shown < self.n_sources else ""
        return f"slot {self.slot}{part}"


class Viewer:
    """Records the slots of a batch, and renders them."""

    def __init__(self, mode: str, members: int, n_sources: int) -> None:
        self.mode, self._n_sources = mode, n_sources
        self._shown = min(n_sources, SHOWN_SOURCES)
        self._moves: deque[tuple[np.ndarray, ...]] = deque(maxlen=SHOWN_SLOTS)
        self._now: np.ndarray | None = None
        self._clock, self._starts = 0, np.zeros(members, dtype=np.int64)
        self._window_open = False

    def restart(self, observations: np.ndarray, mask: Any = slice(None)) -> None:
        """Begin a new episode for the members in `mask`."""
        self._starts[mask] = self._clock
        self._see(observations)

    def record(self, observations: np.ndarray, modes: np.ndarray, success: np.ndarray) -> None:
        """Note a slot, from the observations that it led to."""
        if self._now is not None:
            shown = slice(self._shown)
            self._moves.append((self._now, modes[:, shown].copy(), success[:, shown].copy()))
        self._clock += 1
        self._see(observations)

    def _see(self, observations: np.ndarray) -> None:
        self._now = observations[:, : 2 * self._shown].copy()
        if self.mode == "human":
            self.frames()

    def trace(self, member: int) -> Trace:
        """Return a member's recent past in its present episode."""
        if self._now is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        slot = self._clock - int(self._starts[member])
        moves = list(self._moves)[max(len(self._moves) - slot, 0) :]
        ages = np.array([*(move[0][member] for move in moves), self._now[member]], dtype=np.int64)
        modes, success = (np.array([move[part][member] for move in moves]) for part in (1, 2))
        shape = (len(moves), self._shown)
        ages = ages.reshape(-1, self._shown, 2)
        return Trace(slot, self._n_sources, ages, modes.reshape(shape), success.reshape(shape))

    def frames(self) -> tuple[Any, ...] | None:
        """Return each member's frame; under "human", show the first member's instead."""
        from isac_gym.render.picture import (
            draw,  # Spares the import of Pillow where nothing is drawn.
        )

        if self.mode != "human":
            form = draw if self.mode == "rgb_array" else as_text
            return tuple(form(self.trace(member)) for member in range(len(self._starts)))
        if importlib.util.find_spec("pygame") is None:
            print(as_text(self.trace(0)))
        else:
            self._show(draw(self.trace(0)))
        return None

    def _show(self, frame: np.ndarray) -> None:
        import pygame

        pygame.display.init()
        size, window = frame.shape[1::-1], pygame.display.get_surface()
        if window is None or window.get_size() != size:
            window = pygame.display.set_mode(size)
            pygame.display.set_caption("isac-gym")
        self._window_open = True
        window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        pygame.time.wait(1000 // RENDER_METADATA["render_fps"])

    def close(self) -> None:
        """Close the window, if this viewer opened it."""
        if self._window_open:
            import pygame

            pygame.display.quit()
            self._window_open = False


def make_viewer(mode: str | None, members: int, n_sources: int) -> Viewer | None:
    """Return a viewer for a render mode, or None for no rendering."""
    if mode is None:
        return None
    mode = check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
    return Viewer(mode, members, n_sources)


def render_frames(viewer: Viewer | None) -> tuple[Any, ...] | None:
    """Return the viewer's frames, or warn as Gymnasium's own environments do."""
    if viewer is None:
        gym.logger.warn("render() needs a render_mode, as in gym.make(id, render_mode='rgb_array')")
        return None
    return viewer.frames()


def as_text(trace: Trace) -> str:
    """Return three lines for each source: its two ages, and the action taken at those ages."""
    ages = trace.ages[-_TEXT_SLOTS - 1 :]
    width = max(3, len(str(ages.max())) + 1)
    lines = [f"{trace.title} (S sense, C comm, J joint, . idle; + success, x failure)"]
    for source in range(ages.shape[1]):
        moves = zip(trace.modes[:, source], trace.success[:, source], strict=True)
        actions = ["." if mode == IDLE else "SCJ"[mode] + "x+"[int(won)] for mode, won in moves]
        rows: dict[str, Any] = {
            f"source {source} monitor": ages[:, source, 0],
            "station": ages[:, source, 1],
            "action": actions[-_TEXT_SLOTS:],
        }
        for label, cells in rows.items():
            lines.append(f"{label:>16}" + "".join(f"{cell:>{width}}" for cell in cells))
    return "\n".join(lines) + "\n"

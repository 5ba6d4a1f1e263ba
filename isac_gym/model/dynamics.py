"""The one transition rule and cost. Plain Python here; `isac_gym.jit` lends it to every kernel."""

from typing import Any

SENSE, COMM, JOINT, IDLE = 0, 1, 2, 3
MODE_NAMES = ("sense", "comm", "joint", "idle")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
MODE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#ffffff")

# Observations are float32, which counts exactly this far. Uncapped ages stop here too.
AGE_LIMIT = 2**24


def advance(monitor_age: int, station_age: int, achieved: int, cap: int) -> tuple[int, int]:
    """Return the next ages (m, b). `achieved` is the mode that succeeded, or IDLE if none did."""
    delivered = (achieved == COMM) | (achieved == JOINT)
    sensed = (achieved == SENSE) | (achieved == JOINT)
    monitor = (station_age if delivered else monitor_age) + 1
    station = 1 if sensed else station_age + 1
    return (monitor if monitor < cap else cap), (station if station < cap else cap)


def slot_cost(monitor_age: Any, weight: float, mode_cost: float) -> Any:
    """Return what a source pays for one slot, from its age before the move."""
    return weight * monitor_age + mode_cost

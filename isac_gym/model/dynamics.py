"""The one transition rule and cost. Plain Python here; `engine.jit` lends it to every kernel."""

from typing import Any

SENSE, COMM, JOINT, IDLE = 0, 1, 2, 3
MODE_NAMES = ("sense", "comm", "joint", "idle")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
MODE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#ffffff")

# Observations are float32, which counts exactly this far. Uncapped ages stop here too.
AGE_LIMIT = 2**24


def advance(
    monitor_age: Any, station_age: Any, achieved: Any, cap: Any, arrived: Any = False
) -> tuple[Any, Any]:
    """Return the next ages (m, b). `achieved` is the mode that succeeded, or IDLE if none did.

    `arrived` says that fresh data reached the station by itself. With no branches, the rule serves
    numbers and arrays alike.
    """
    delivered = (achieved == COMM) | (achieved == JOINT)
    stale = (achieved != SENSE) & (achieved != JOINT) & (arrived == 0)
    monitor = monitor_age + 1 - delivered * (monitor_age - station_age)
    station = stale * station_age + 1
    return monitor - (monitor > cap) * (monitor - cap), station - (station > cap) * (station - cap)


def slot_cost(penalty: Any, weight: Any, mode_cost: Any) -> Any:
    """Return what a source pays for one slot. The paper's `penalty` is m, before the move."""
    return weight * penalty + mode_cost

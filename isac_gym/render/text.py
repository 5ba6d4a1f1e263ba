"""A trace as text."""

from isac_gym.render.trace import Trace, written

_SLOTS = 16


def as_text(trace: Trace) -> str:
    """Return a line for each field of each source, and one for the action taken in that state."""
    if trace.has_ages:
        key = "S sense, C comm, J joint, . idle; + success, x failure"
        key += "" if trace.arrived is None else "; * fresh data"
        labels = ("monitor", "station", *trace.fields[2:])
    else:
        active = (f"{mode} {name}" for mode, name in enumerate(trace.mode_names[:-1]))
        key, labels = f"{', '.join(active)}, . {trace.mode_names[-1]}", trace.fields
    rows = []
    for source in range(trace.values.shape[1]):
        columns = trace.values[-_SLOTS - 1 :, source].T
        names = (f"source {source} {labels[0]}", *labels[1:])
        rows += [(name, list(map(written, c))) for name, c in zip(names, columns, strict=True)]
        moves = zip(trace.modes[-_SLOTS:, source], trace.success[-_SLOTS:, source], strict=True)
        rows.append(("action", [_action(trace, mode, won) for mode, won in moves]))
        if trace.arrived is not None:
            rows.append(("arrival", [".*"[int(came)] for came in trace.arrived[-_SLOTS:, source]]))
    margin = max(len(label) for label, _ in rows)
    width = max(2, *(len(cell) for _, cells in rows for cell in cells)) + 1
    lines = (f"{name:>{margin}}" + "".join(f"{c:>{width}}" for c in cells) for name, cells in rows)
    return "\n".join([f"{trace.title} ({key})", *lines, ""])


def _action(trace: Trace, mode: int, won: bool) -> str:
    if mode == trace.idle:
        return "."
    return "SCJ"[mode] + "x+"[int(won)] if trace.has_ages else str(mode)

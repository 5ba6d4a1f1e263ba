"""How long a run must be to show the long-run mean."""

from isac_gym import Scenario

# A multiple of 1 to 10, so that a chain with such a period has whole cycles.
LONG_RUN_SLOTS = 2520


def first_warm_up(scenario: Scenario) -> int:
    """Return the slots that it takes to forget the start: several times the way to any cap."""
    caps = [each.max_age or 0 for each in scenario.classes()[0]] if scenario.has_ages else [0]
    return max(500, min(6 * max(caps), 6000))

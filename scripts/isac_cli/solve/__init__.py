"""`isac-gym solve`: all that is known exactly about a scenario and each class of its sources."""

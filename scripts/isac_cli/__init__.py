"""The `isac-gym` command, its figures and its reports."""

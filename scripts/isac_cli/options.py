"""Parsers for the options that hold lists and pairs."""

import json
import os
from typing import Any

import click


def comma_list(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    """Return the names in "a,b"; "none" is the empty list."""
    if text is None:
        return None
    names = [name.strip() for name in text.split(",") if name.strip()]
    return [] if names == ["none"] else names


def setting_values(
    context: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    """Return each KEY=VALUE, with the value read as JSON where it is that."""
    settings = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"must be KEY=VALUE, got {pair!r}")
        try:
            settings[key] = json.loads(text)
        except ValueError:
            settings[key] = text
    return settings


def named_policies(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    """Return each [NAME=]POLICY by its name, which is the policy itself if none is given."""
    policies = {}
    for text in given:
        name, _, policy = ("", "", text) if os.path.exists(text) else text.rpartition("=")
        if (name or policy) in policies:
            raise click.BadParameter(f"the name {name or policy!r} is given twice")
        policies[name or policy] = policy
    return policies

"""Whittle's index."""

from isac_gym.interface import forwarder

__getattr__ = forwarder(__name__)

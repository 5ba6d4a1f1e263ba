"""The reference policies."""

from isac_gym.interface import forwarder

__getattr__ = forwarder(__name__)

"""The resumable benchmark. It needs no torch until it trains."""

from isac_gym.interface import forwarder

__getattr__ = forwarder(__name__)

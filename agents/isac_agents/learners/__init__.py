"""Training and saved runs. Everything here needs torch."""

from isac_gym.interface import forwarder

__getattr__ = forwarder(__name__)

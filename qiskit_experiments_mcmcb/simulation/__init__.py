"""A fast backend with known noise."""

from .backend import MCMSimulator
from .noise import DeviceNoise

__all__ = ["DeviceNoise", "MCMSimulator"]

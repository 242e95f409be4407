"""Learned noise as a ``DeviceNoise``."""

from .assembly import to_device_noise

__all__ = ["to_device_noise"]

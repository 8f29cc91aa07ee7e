"""The version, which saved fits record."""

__version__ = "0.6.0"

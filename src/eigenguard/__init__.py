"""Security analysis, protection planning and resilient estimation for networked linear systems."""

__version__ = "1.0.0"

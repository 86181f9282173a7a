"""The paper's experiments, run again, and its claims set against what they show."""

from .job import reproduce
from .result import Reproduction

__all__ = ["Reproduction", "reproduce"]

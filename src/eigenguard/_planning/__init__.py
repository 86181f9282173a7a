"""Which agents to secure: exact, by brute force or greedily, and the whole frontier."""

from .planner import plan
from .prices import money
from .result import Method, Plan
from .tradeoff import Frontier, frontier

__all__ = ["Frontier", "Method", "Plan", "frontier", "money", "plan"]

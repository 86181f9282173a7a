"""One process for each agent, over authenticated links, with a simulated plant or real hardware."""

from .deployment import deploy, run_agent, run_plant, run_simulated_agent
from .hardware import Decision, Hardware
from .launcher import launch
from .plant import Launch
from .results import AgentRun

__all__ = [
    "AgentRun",
    "Decision",
    "Hardware",
    "Launch",
    "deploy",
    "launch",
    "run_agent",
    "run_plant",
    "run_simulated_agent",
]

"""The simulated plant as a process: it sends measurements, takes commands and sets the pace."""

from __future__ import annotations

import math
import secrets
import time
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from .._agent.design import Design
from .._control.stacked import Controllers
from .._errors import InputError, listing
from .._estimators.filter import reported
from .._model import Floats, Plant, times
from .._results import Progress
from .._simulation import PlantSimulator, Sink, Trajectory
from .._simulation.recorder import Recorder
from .links import Links
from .mailbox import BEAT, TIMEOUT, WAIT, FailureDetector
from .members import Member
from .results import AgentRun, Launch, Runtime, Status
from .wire import (
    ABORTED,
    CAUSES,
    FINISHED,
    TOKEN_BYTES,
    WELCOME,
    Kind,
    Message,
    Report,
    ReportForm,
    doubles,
)

HOLD = 10
"""An actuator holds its last command for this many steps. After that it applies zero.

One behind a safety filter holds none, and brakes fully: only a fresh command is known to be safe.
"""
_SEGMENT = 10
"""Steps recorded at once: few enough to fit between two steps in real time."""


class RunState:
    """The simulated plant and its actuators, with what the agents said of it.

    Where an agent is silent, its estimate is its last one carried on by the model, and its
    residuals are empty. The inputs are those that the actuators were given.
    """

    def __init__(self, design: Design, sink: Sink | None) -> None:
        self._plant = plant = design.scenario.plant
        self._simulator, self._control = PlantSimulator(design), Controllers(design.controllers)
        self.recorder = Recorder(design, self._simulator, sink)
        self._desired = self._control.reference.start
        self._estimates = design.scenario.estimate0.copy()
        self._commands, self._wanted = np.zeros((2, plant.inputs.total))
        guarded = np.isin(plant.inputs.owner, design.guarded)
        self._hold, (least, most) = np.where(guarded, 0, HOLD), plant.input_limits.T
        self._fallback = np.where(guarded, least, np.clip(0, least, most))
        self._checks = np.full((2, plant.outputs.total), np.nan)
        self._rows: list[tuple[Floats, ...]] = []
        self._recorded = 0
        fresh = design.estimator.filter()
        self._testable = fresh.outputs[fresh.tested]
        self.applied = self._commands.copy()
        self.reported = np.full(len(plant), -1)
        """The step of each agent's newest report."""
        self.health: list[Status] = ["missed"] * len(plant)
        self.alarm = False
        self._steps = [Counter[Status]() for _ in plant.names]
        self._dropped = np.zeros((len(plant), len(CAUSES)), dtype=np.uint64)
        self._dropped_before = self._dropped.copy()

    @property
    def step(self) -> int:
        return self._simulator.steps

    def begin_step(self) -> Floats:
        """Move the plant on under `applied`, and return y(k)."""
        simulator, feedforward = self._simulator, self._control.reference.feedforward_at(self.step)
        self._desired = self._control.reference.advance(self._desired, feedforward)
        self._estimates = times(simulator.A, self._estimates) + times(simulator.B, self.applied)
        self._checks = np.full_like(self._checks, np.nan)
        self.health = ["missed"] * len(self._plant)
        self._outputs = simulator.advance(self.applied)
        return self._outputs + simulator.feedthrough(self.applied)

    def lies(self) -> Floats:
        return self._simulator.attackers.lies(self.step)

    def take(self, agent: int, step: int, report: Report) -> None:
        """Take in a report. Even a late one has a newer command, and a diagnosis that counts."""
        plant, output = self._plant, report.output
        self.reported[agent], self._dropped[agent] = step, report.dropped
        self._commands[plant.inputs[agent]] = report.command
        self._wanted[plant.inputs[agent]] = report.wanted
        self.recorder.alarm_log.note(step, output.diagnosis, by=agent)
        self.alarm |= output.diagnosis.alarm
        if step == self.step:
            self.health[agent] = output.health
            self._estimates[plant.states[agent]] = output.estimates
            self._checks[:, plant.outputs[agent]] = output.residuals, output.thresholds

    def restarted(self, agent: int) -> None:
        """Its new process counts from zero."""
        self._dropped_before[agent] += self._dropped[agent]
        self._dropped[agent] = 0

    def end_step(self) -> None:
        """Apply the commands that are fresh enough, and keep the signals of the step."""
        fresh = self.step - self.reported[self._plant.inputs.owner] <= self._hold
        self.applied = np.where(fresh, self._commands, self._fallback)
        self.applied = self.applied.clip(*self._plant.input_limits.T)
        if self.step:
            signals = (
                self._simulator.state,
                self._estimates,
                self._desired,
                self.applied,
                self._outputs,
            )
            self._rows.append((*signals, *self._checks, self._wanted.copy()))
            # A report does not say what its agent tested, so only complete data count.
            if set(self.health) == {"certified"}:
                self.recorder.alarm_log.count_tested(self._testable)
            for steps, status in zip(self._steps, self.health, strict=True):
                steps[status] += 1

    def write(self, at_least: int = _SEGMENT) -> bool:
        """Record the ended steps if there are enough. False if the run has run away."""
        if len(self._rows) < at_least:
            return True
        rows, first = self._rows, self._recorded + 1
        self._rows, self._recorded = [], self._recorded + len(rows)
        steps = np.arange(first, first + len(rows))
        return self.recorder.record(Trajectory(steps, *map(np.array, zip(*rows, strict=True))))

    def agents(self) -> dict[str, AgentRun]:
        dropped = (self._dropped_before + self._dropped).tolist()
        return {
            name: AgentRun.of(name, self.health[a], self._steps[a], dropped[a])
            for a, name in enumerate(self._plant.names)
        }


_SHORTEST_PERIOD = 0.9
"""A plant that is late shortens the next step no further, so the agents need not miss it too."""
_LATENCIES_KEPT = 100_000


@dataclass(frozen=True)
class Pace:
    """The timing of a run, in seconds. The period is infinite in lock-step."""

    period: float
    timeout: float = TIMEOUT
    wait: float = WAIT

    @classmethod
    def of(cls, plant: Plant, realtime: bool, timeout: float, wait: float = WAIT) -> Pace:
        if not 5 * BEAT <= timeout < math.inf:
            remedy = f"Give at least {5 * BEAT:g} seconds"
            raise InputError(f"{timeout!r} is out of range", field="timeout", remedy=remedy)
        if not realtime:
            return cls(math.inf, timeout, wait)
        if plant.dt is None:
            remedy = "Give the sampling time in seconds, such as `dt: 0.01`"
            raise InputError("real time needs a time step", field="dt", remedy=remedy)
        return cls(plant.dt, timeout, wait)


def plant_links(member: Member, plant: Plant) -> Links:
    return Links(member, max(form.largest for form in _forms(plant)))


def _forms(plant: Plant) -> list[ReportForm]:
    sizes = np.column_stack([plant.inputs.sizes, plant.states.sizes, plant.outputs.sizes])
    return [ReportForm(m, n, p, len(plant)) for m, n, p in sizes.tolist()]


class SimulatedPlant:
    """The plant's side of a run: `wait_for_agents`, then `step` after `step`, then `result`."""

    def __init__(
        self, design: Design, state: RunState, links: Links, pace: Pace, progress: Progress
    ) -> None:
        self.state = state
        self._links, self.pace, self._progress = links, pace, progress
        self._plant, self._last_step = design.scenario.plant, design.scenario.simulation.steps
        self._agents, self._forms = range(len(self._plant)), _forms(self._plant)
        rounds = design.estimator.rounds_per_step
        self._liveness = FailureDetector(self._agents, rounds, pace.timeout)
        self._challenges: dict[int, bytes] = {}
        self._joined: set[int] = set()
        self._latencies: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._missed = 0
        self._began = self._due = self._last_report = self._next_status = time.perf_counter()
        links.run = secrets.token_bytes(TOKEN_BYTES)

    def run(self) -> Launch:
        ending = ABORTED
        try:
            self.wait_for_agents()
            with np.errstate(over="ignore", invalid="ignore"):
                while self.state.step < self._last_step:
                    if not self.step():
                        break
                else:
                    self.state.write(at_least=1)
            ending = b""
            return self.result()
        finally:
            self._links.broadcast(Kind.STOP, (self.state.step + 1, 0), ending)

    def wait_for_agents(self) -> None:
        """Wait for every agent, and then for its u(0), which it sends once its links are up."""
        give_up = time.perf_counter() + self.pace.wait
        while absent := self._plant.named(set(self._agents) - self._joined):
            if (now := time.perf_counter()) > give_up:
                raise ConnectionError(
                    f"{listing(absent)} did not join in {self.pace.wait:g} s. Start `eigenguard "
                    "agent` for each, with bundles from the same `deploy`."
                )
            self._progress(f"Waiting for {listing(absent)}", None)
            self._listen(now + BEAT)
        self._links.broadcast(Kind.TICK, (0, 0))
        self._gather(math.inf)
        self.state.end_step()
        self._began = self._due = self._last_report = time.perf_counter()

    def step(self) -> bool:
        """Send y(k), and collect the commands until the next step is due. False on divergence."""
        state, plant, period = self.state, self._plant, self.pace.period
        began, y = time.perf_counter(), reported(state.begin_step())
        lies = state.lies()
        for agent in self._agents:
            signals = y[plant.outputs[agent]], state.applied[plant.inputs[agent]]
            payload = doubles(*signals, lies[agent : agent + 1])
            self._links.send(agent, Kind.TICK, (state.step, 0), payload)
        self._due = max(self._due + period, began + _SHORTEST_PERIOD * period)
        self._gather(self._due)
        self._latencies.append(time.perf_counter() - began)
        if not state.write():
            return False
        self._show_status()
        self._await_next_step()
        self._missed += "missed" in state.health or time.perf_counter() > self._due + period / 2
        state.end_step()
        return True

    def _gather(self, deadline: float) -> None:
        self._liveness.stamp = (self.state.step, FINISHED)
        self._liveness.wait(self._agents, deadline, self._listen, self._show_status)

    def _await_next_step(self) -> None:
        """Until the next step is due. In lock-step, only if there is nobody to wait for."""
        now, until = time.perf_counter(), self._due
        if until == math.inf:
            until = 0 if any(map(self._liveness.is_present, self._agents)) else now + BEAT
        while time.perf_counter() < until:
            self._listen(until)
        if "missed" in self.state.health:
            self._listen(0)  # one that was not waited for may be back
        if set(self.state.health) == {"missed"} and now > self._last_report + self.pace.wait:
            raise ConnectionError(f"No agent has answered for {self.pace.wait:g} s.")

    def _listen(self, until: float) -> bool:
        for message in self._links.receive(until):
            if message.kind is Kind.REPORT:
                self._take(message)
            elif message.kind is Kind.BEAT:
                self._joined.add(message.sender)
                self._liveness.heard(message)
            elif message.kind is Kind.HELLO and len(message.payload) == TOKEN_BYTES:
                self._welcome(message.sender, message.payload)
            else:
                self._links.dropped["malformed"] += 1
        return True

    def _welcome(self, agent: int, challenge: bytes) -> None:
        """Answer an agent's challenge. A new challenge means that its process is new."""
        if self._challenges.get(agent) != challenge:
            self._challenges[agent] = challenge
            self.state.restarted(agent)
        answer = WELCOME.pack(challenge, self.pace.period, self.pace.timeout)
        self._links.send(agent, Kind.WELCOME, self._liveness.stamp, answer)

    def _take(self, message: Message) -> None:
        agent, step, state = message.sender, message.stamp[0], self.state
        report = self._forms[agent].unpacked(message.payload)
        if report is None or step > state.step:
            self._links.dropped["malformed"] += 1
        elif step <= state.reported[agent]:
            self._links.dropped["repeated"] += 1
        else:
            self._last_report = time.perf_counter()
            self._liveness.heard(message)
            state.take(agent, step, report)

    def _show_status(self) -> None:
        if (now := time.perf_counter()) < self._next_status:
            return
        self._next_status, step = now + BEAT, self.state.step
        healths = zip(self._plant.names, self.state.health, strict=True)
        lapsed = ((name, health) for name, health in healths if health != "certified")
        uncertified = [f"{name} {'silent' if h == 'missed' else h}" for name, h in lapsed]
        status = listing(uncertified, most=3) if uncertified else "all certified"
        status += ", ALARM" * self.state.alarm
        self._progress(f"Step {step:,}: {status}, {self._missed:,} missed", step / self._last_step)

    def result(self) -> Launch:
        agents = self.state.agents()
        dropped = sum((Counter(run.dropped) for run in agents.values()), self._links.dropped)
        self.state.recorder.faults = Counter({str(cause): n for cause, n in dropped.items()})
        median, p99 = (1e3 * np.quantile(self._latencies, [0.5, 0.99])).tolist()
        runtime = Runtime(
            realtime=self.pace.period < math.inf,
            seconds=time.perf_counter() - self._began,
            missed_deadlines=self._missed,
            latency_ms={"median": median, "p99": p99},
            dropped={cause: dropped[cause] for cause in CAUSES},
            agents=agents,
        )
        return Launch(**vars(self.state.recorder.result()), runtime=runtime)

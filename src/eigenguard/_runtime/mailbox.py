"""Waiting for messages: a heartbeat failure detector, and an agent's buffer of rounds.

A peer that is itself kept waiting sends heartbeats, so only one that is gone falls silent, and a
delay does not spread. A silent peer costs one timeout; after that nobody waits for it until it is
heard again. Links keep their order, so a later timestamp shows at once that a message was lost.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable

from .._agent.node import Exchange
from .links import Links
from .members import AgentBundle
from .wire import BEFORE_THE_RUN, FINISHED, PLANT, Kind, Message, Timestamp

BEAT = 0.1
"""Seconds between two signs of life from an agent that waits."""
TIMEOUT = 5.0
"""The default for how many seconds of silence mean that a peer is gone."""
WAIT = 60.0
"""The default for how long the plant and the agents wait for each other before they give up."""


class FailureDetector:
    """Decides whom to wait for, and for how long.

    Silence is counted in the heartbeats that the waiter sat through, not by the clock, so a machine
    that stalls as a whole makes nobody absent.

    Each earlier round may cost an honest peer a timeout. One that beats for longer is stalling. It
    is never awaited again, though data that it sends in time still count.
    """

    def __init__(self, peers: Iterable[int], rounds: int, timeout: float) -> None:
        self.stamp: Timestamp = BEFORE_THE_RUN
        """Where the owner is. It waits for those who have not got this far."""
        self._reached = dict.fromkeys(peers, BEFORE_THE_RUN)
        self._quiet = dict.fromkeys(self._reached, 0)
        self._patience = math.ceil(timeout / BEAT)
        self._rounds, self._stuck = rounds, set[int]()
        self._step, self._beats = self.stamp[0], 0
        """The heartbeats that the owner has sat through in this step."""

    def heard(self, message: Message) -> None:
        sender, stamp = message.sender, message.stamp
        if stamp > self._reached[sender] or stamp[0] >= self.stamp[0]:
            self._quiet[sender] = 0
        self._reached[sender] = stamp

    def is_present(self, peer: int) -> bool:
        return self._quiet[peer] < self._patience and peer not in self._stuck

    def wait(
        self,
        senders: Collection[int],
        deadline: float,
        listen: Callable[[float], bool],
        beat: Callable[[], None],
    ) -> None:
        """Until each sender has got this far or is given up on, or until the deadline.

        `listen(until)` takes in what arrives, and returns False to call the wait off.
        """
        step, round = self.stamp
        self._step, self._beats = step, self._beats * (step == self._step)
        longest = (min(round, self._rounds) + 2) * self._patience
        next_beat = time.perf_counter() + BEAT
        while any(map(self._is_awaited, senders)) and listen(min(deadline, next_beat)):
            now = time.perf_counter()
            if now >= deadline:
                self._quiet |= dict.fromkeys(self._awaited(senders), self._patience)
            elif self._beats >= longest:
                self._stuck.update(self._awaited(senders))
            elif now >= next_beat:
                self._beats, next_beat = self._beats + 1, now + BEAT
                for sender in self._awaited(senders):
                    self._quiet[sender] += 1
                beat()

    def _awaited(self, senders: Collection[int]) -> list[int]:
        return list(filter(self._is_awaited, senders))

    def _is_awaited(self, peer: int) -> bool:
        return self._reached[peer] < self.stamp and self.is_present(peer)


BACKLOG = 4
"""An agent this many steps behind still takes them all. Further behind, it skips."""


class Mailbox:
    """An agent's messages, sorted into rounds, in a buffer of fixed size."""

    def __init__(self, bundle: AgentBundle, links: Links, timeout: float) -> None:
        self.from_plant: deque[Message] = deque(maxlen=BACKLOG)
        """What the simulated plant has sent and the agent has yet to act on."""
        self._links, self._rounds = links, bundle.rounds
        self._neighbours = neighbours = bundle.design.neighbours
        self._liveness = FailureDetector(neighbours, bundle.rounds, timeout)
        self._held: dict[int, dict[Timestamp, bytes]] = {neighbour: {} for neighbour in neighbours}
        self._taken = dict.fromkeys([PLANT, *neighbours], BEFORE_THE_RUN)

    def greet(self, deadline: float) -> None:
        """Step 0 has no data to exchange. It waits until the links from all neighbours are up."""
        self._liveness.stamp = (0, 0)
        self._beat()
        self._liveness.wait(self._neighbours, deadline, self._listen, self._beat)

    def exchange(self, step: int, round: Exchange, deadline: float) -> dict[int, bytes]:
        """Send this round's payloads, and return those that come in time."""
        stamp = self._liveness.stamp = (step, round.round)
        for neighbour, payload in round.outgoing.items():
            self._links.send(neighbour, Kind.DATA, stamp, payload)
        self._liveness.wait(round.senders, deadline, self._listen, self._beat)
        arrived: dict[int, bytes] = {}
        for sender in round.senders:
            if stamp not in self._held[sender]:
                self._listen(0)  # one that was not waited for may be back
                break
        for sender in round.senders:
            if stamp in (held := self._held[sender]):
                arrived[sender], self._taken[sender] = held.pop(stamp), stamp
        return arrived

    def finish(self, step: int) -> None:
        """End a step, and drop what came for it too late."""
        self._liveness.stamp = (step, FINISHED)
        for held in filter(None, self._held.values()):
            for stamp in [stamp for stamp in held if stamp[0] <= step]:
                del held[stamp]
                self._links.dropped["late"] += 1

    def idle(self, until: float) -> None:
        """Until then, or until the plant has sent something."""
        next_beat = time.perf_counter() + BEAT
        while self._listen(min(until, next_beat)) and (now := time.perf_counter()) < until:
            if now >= next_beat:
                next_beat = now + BEAT
                self._beat()

    def _beat(self) -> None:
        self._links.broadcast(Kind.BEAT, self._liveness.stamp)

    def _listen(self, until: float) -> bool:
        """Take in what arrives. False if the plant has moved on, so there is no time to wait."""
        for message in self._links.receive(0 if self.from_plant else until):
            if message.sender == PLANT:
                self._take_from_plant(message)
            elif message.kind is Kind.BEAT:
                self._liveness.heard(message)
            elif message.kind is Kind.DATA and message.stamp[1] < self._rounds:
                self._hold(message)
            else:
                self._links.dropped["malformed"] += 1
        return not self.from_plant

    def _take_from_plant(self, message: Message) -> None:
        if message.kind is Kind.WELCOME:
            self.from_plant += [message] * (message.run != self._links.run)
            return
        if message.stamp <= self._taken[PLANT]:
            self._links.dropped["repeated"] += 1
            return
        self._links.dropped["overflow"] += len(self.from_plant) == BACKLOG
        self._taken[PLANT] = message.stamp
        self.from_plant.append(message)

    def _hold(self, message: Message) -> None:
        """Keep a neighbour's payload for its round, unless it is repeated or late."""
        held, dropped = self._held[message.sender], self._links.dropped
        if message.stamp in held or message.stamp <= self._taken[message.sender]:
            dropped["repeated"] += 1
            return
        self._liveness.heard(message)
        if message.stamp < self._liveness.stamp:
            dropped["late"] += 1
            return
        held[message.stamp] = message.payload
        if len(held) > (BACKLOG + 2) * self._rounds:
            del held[next(iter(held))]
            dropped["overflow"] += 1

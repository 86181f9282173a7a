"""Faulty stretches of loopback, to put between two agents of a `Fleet`."""

import select
import socket
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from queue import Empty, SimpleQueue

from eigenguard._runtime.links import Links
from eigenguard._runtime.wire import Kind


def posing_as(member, peers, address=None):
    """Links with the keys of a bundle's `Member`, to some of its peers alone."""
    known = {number: member.peers[number] for number in peers}
    links = Links(replace(member, peers=known, address=address or member.address), 2**20)
    links.dial()
    return links


def caller_first(fleet, *names):
    return sorted(names, key=lambda name: -fleet.bundle(name).member.number)


class _Threaded(ExitStack):
    def _start(self):
        self._done, thread = threading.Event(), threading.Thread(target=self._serve)
        thread.start()
        self.callback(thread.join)
        self.callback(self._done.set)


class MessageRelay(_Threaded):
    """Holds both ends' keys. `treat(message)` gives what goes on in place of a message of data."""

    def __init__(self, fleet, sender, receiver, treat):
        super().__init__()
        caller, callee = (fleet.bundle(n).member for n in caller_first(fleet, sender, receiver))
        self._treat, self._sender = treat, fleet.bundle(sender).member.number
        self._ends = {  # by the agent at the far end
            caller.number: self.enter_context(posing_as(callee, [caller.number], "127.0.0.1:0")),
            callee.number: self.enter_context(posing_as(caller, [callee.number], "127.0.0.1:0")),
        }
        fleet.reroute(*caller_first(fleet, sender, receiver), self._ends[caller.number].address)
        self._untreated, self._treated = SimpleQueue(), SimpleQueue()
        self._start()
        worker = threading.Thread(target=self._work)
        worker.start()
        self.callback(worker.join)
        self.callback(self._untreated.put, None)

    def _work(self):
        """Apart from the links, so that a slow `treat` holds up only its own direction."""
        while message := self._untreated.get():
            for item in self._treat(message) if message.kind is Kind.DATA else [message]:
                self._treated.put(item if isinstance(item, bytes) else item.packed())

    def _serve(self):
        (receiver,) = self._ends.keys() - {self._sender}
        forth, back = self._ends[receiver], self._ends[self._sender]
        while not self._done.is_set():
            both_up = forth.is_up(receiver) and back.is_up(self._sender)
            for message in back.receive(time.monotonic() + 0.002):
                self._untreated.put(message) if both_up else None
            for message in forth.receive(0):
                back.send_bytes(self._sender, message.packed())
            with suppress(Empty):
                while True:
                    forth.send_bytes(receiver, self._treated.get_nowait())


class Cable(_Threaded):
    """Passes bytes on without understanding them. It can be `cut`, or `garble` the caller's."""

    def __init__(self, fleet, *ends):
        super().__init__()
        sender, receiver = caller_first(fleet, *ends)
        self.cut, self.garble, self.carried = False, False, bytearray()
        self._target = "127.0.0.1", int(fleet.bundle(receiver).member.address.split(":")[1])
        self._server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._other_end, self._callers = {}, set()
        self.callback(self._hang_up)
        fleet.reroute(sender, receiver, f"127.0.0.1:{self._server.getsockname()[1]}")
        self._start()

    def _hang_up(self):
        while self._other_end:
            self._other_end.popitem()[0].close()

    def _serve(self):
        while not self._done.is_set():
            ready = select.select([self._server, *self._other_end], [], [], 0.02)[0]
            try:
                for end in ready:
                    self._answer() if end is self._server else self._carry(end)
            except OSError:
                self._hang_up()

    def _answer(self):
        caller, callee = self._server.accept()[0], socket.socket()
        self._other_end |= {caller: callee, callee: caller}
        self._callers.add(caller)
        for end in (caller, callee):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        callee.connect(self._target)

    def _carry(self, end):
        data = bytearray(end.recv(2**16))
        if self.cut or not data:
            raise ConnectionError
        if end in self._callers:
            if self.garble:
                data[-1], self.garble = data[-1] ^ 1, False
            self.carried += data
        self._other_end[end].sendall(data)

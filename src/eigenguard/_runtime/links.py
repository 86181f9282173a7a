"""Authenticated links: one TLS connection to each peer, which the one with the higher number dials.

There is no thread and no queue between the sockets and the caller. A peer that floods is read no
faster than any other, and TCP then holds it back.
"""

from __future__ import annotations

import selectors
import socket
import ssl
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Self

from .connection import Connection, UnknownKey
from .members import Member
from .sockets import Destination, allow_open_files, listening_at, ready_within
from .tls import link_context
from .wire import (
    CAUSES,
    HEADER,
    PLANT,
    TOKEN_BYTES,
    WELCOME,
    Cause,
    Kind,
    Message,
    Timestamp,
    packed,
)

OVERSIZE = 2**16
"""A message this many bytes too long is not even read: its connection is cut."""
_STRANGERS = 16
"""Connections that may be unproven at once, beyond one for each peer. The oldest gives way."""
_REDIAL_SECONDS, _HANDSHAKE_SECONDS, _LINGER_SECONDS = 0.05, 10.0, 0.5
_FROM_PLANT = (Kind.WELCOME, Kind.TICK, Kind.STOP)
_OF_ANY_RUN = (Kind.HELLO, Kind.WELCOME)
_READ, _BOTH = selectors.EVENT_READ, selectors.EVENT_READ | selectors.EVENT_WRITE


class Links:
    """One process's links to its peers. They are made, and made again, within `receive`."""

    def __init__(self, member: Member, largest_payload: int) -> None:
        self.run: bytes | None = None
        """Once this is set, messages that bear another identity are dropped."""
        self.dropped: Counter[Cause] = Counter(dict.fromkeys(CAUSES, 0))
        self._member, self._largest = member, HEADER.size + max(largest_payload, WELCOME.size)
        self._contexts: dict[int, ssl.SSLContext] = {}
        self._destinations: dict[int, Destination] = {}
        self._up: dict[int, Connection] = {}
        self._unproven: list[Connection] = []
        self._writing: set[Connection] = set()
        self._to_dial: set[int] = set()
        self._next_dial = 0.0
        allow_open_files(len(member.peers) + _STRANGERS)
        self._server = listening_at(member.address, len(member.peers) + _STRANGERS)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._server, _READ)
        host, port, *_ = self._server.getsockname()
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Wait briefly for the peers to hang up, since a reset could wipe out the last words."""
        self._selector.unregister(self._server)
        self._server.close()
        self._destinations, self._to_dial = {}, set()
        for connection in list(self._unproven):
            self._drop(connection)
        give_up = time.perf_counter() + _LINGER_SECONDS
        while self._up and time.perf_counter() < give_up:
            for connection in set(self._up.values()) - self._writing:
                with suppress(OSError):
                    connection.socket.shutdown(socket.SHUT_WR)
            self.receive(give_up)
        for connection in list(self._up.values()):
            self._drop(connection)
        self._selector.close()

    def drops(self) -> list[int]:
        """`dropped`, in the order of `CAUSES`."""
        return list(self.dropped.values())

    def dial(self, addresses: Mapping[int, str] | None = None) -> None:
        """Begin to call the peers with lower numbers, by default at the address in the bundle."""
        for number, peer in self._member.peers.items():
            if number < self._member.number:
                address = peer.address if addresses is None else addresses[number]
                self._destinations[number] = Destination(address)
                self._to_dial.add(number)

    def is_up(self, peer: int) -> bool:
        return peer in self._up

    def send(self, peer: int, kind: Kind, stamp: Timestamp, payload: bytes = b"") -> None:
        """What cannot go now is dropped: it would be stale by the time that it could."""
        message = packed(kind, self.run or bytes(TOKEN_BYTES), self._member.number, stamp, payload)
        if not self.send_bytes(peer, message):
            self.dropped["unsent"] += kind in (Kind.DATA, Kind.TICK, Kind.REPORT)

    def send_bytes(self, peer: int, message: bytes) -> bool:
        if (connection := self._up.get(peer)) is None:
            return False
        sent = connection.send(message)
        if connection.unsent:
            self._watch(connection)
        return sent

    def broadcast(self, kind: Kind, stamp: Timestamp, payload: bytes = b"") -> None:
        for peer in self._member.peers:
            self.send(peer, kind, stamp, payload)

    def receive(self, until: float) -> list[Message]:
        """Wait until something happens, or `perf_counter` says `until`; then what came.

        Each peer gets one small read, so that a flood cannot keep the caller from its deadline.
        """
        now = time.perf_counter()
        if self._to_dial or self._unproven:
            self._mend(now)
            until = min(until, now + _REDIAL_SECONDS)
        messages: list[Message] = []
        for key, events in ready_within(self._selector, until - now):
            if key.data is None:
                self._answer()
            elif key.data.socket.fileno() >= 0:
                self._serve(key.data, events, messages)
        return messages

    def _serve(self, connection: Connection, events: int, messages: list[Message]) -> None:
        was_up = connection.is_up
        try:
            received = connection.read() if events & _READ else []
            if events != _READ:
                connection.flush()
        except OSError as error:
            self.dropped["unknown_key"] += isinstance(error, UnknownKey)
            self.dropped["disconnected"] += was_up
            self._drop(connection)
            return
        if connection.unsent or connection in self._writing:
            self._watch(connection)
        if (peer := connection.peer) is None:
            return
        if connection.is_up and not was_up:
            if earlier := self._up.get(peer):
                self.dropped["disconnected"] += 1
                self._drop(earlier)
            self._unproven.remove(connection)
            self._up[peer] = connection
        for data in received:
            if message := self._checked(peer, data):
                messages.append(message)

    def _checked(self, peer: int, data: bytes) -> Message | None:
        cause: Cause
        if len(data) > self._largest:
            cause = "oversized"
        elif (message := Message.unpacked(data)) is None:
            cause = "malformed"
        elif message.sender != peer or (message.kind in _FROM_PLANT) != (peer == PLANT):
            cause = "impostor"
        elif self.run not in (None, message.run) and message.kind not in _OF_ANY_RUN:
            cause = "other_run"
        else:
            return message
        self.dropped[cause] += 1
        return None

    def _answer(self) -> None:
        def for_caller(peer: int) -> ssl.SSLContext:
            if peer < self._member.number or peer not in self._member.peers:
                raise UnknownKey
            return self._context(peer)

        with suppress(OSError):  # the caller is gone again
            line, _ = self._server.accept()
            self._add(Connection(line, self._largest + OVERSIZE, for_caller))
        if len(self._unproven) > len(self._member.peers) + _STRANGERS:
            self._drop(self._unproven[0])

    def _mend(self, now: float) -> None:
        """Give up on handshakes that hang, and dial the links that are down."""
        if now < self._next_dial:
            return
        self._next_dial = now + _REDIAL_SECONDS
        for connection in [c for c in self._unproven if now > c.began + _HANDSHAKE_SECONDS]:
            self._drop(connection)
        for peer in sorted(self._to_dial):
            if address := (destination := self._destinations[peer]).latest():
                with suppress(OSError):  # a refusal shows later, and any other fault may pass
                    line, longest = socket.socket(destination.family), self._largest + OVERSIZE
                    connection = Connection(line, longest, self._context, peer, self._member.number)
                    line.connect_ex(address)
                    self._add(connection)
                    self._to_dial.remove(peer)

    def _context(self, peer: int) -> ssl.SSLContext:
        if peer not in self._contexts:
            keys = self._member.secret_key, self._member.peers[peer].public_key
            self._contexts[peer] = link_context(*keys, listening=peer > self._member.number)
        return self._contexts[peer]

    def _add(self, connection: Connection) -> None:
        self._unproven.append(connection)
        self._selector.register(connection.socket, _READ, connection)
        self._watch(connection)

    def _watch(self, connection: Connection) -> None:
        """Ask to be told of room to write for as long as something is unsent."""
        (self._writing.add if connection.unsent else self._writing.discard)(connection)
        self._selector.modify(connection.socket, _BOTH if connection.unsent else _READ, connection)

    def _drop(self, connection: Connection) -> None:
        self._selector.unregister(connection.socket)
        connection.socket.close()
        self._writing.discard(connection)
        if connection in self._unproven:
            self._unproven.remove(connection)
        elif connection.peer is not None:
            del self._up[connection.peer]
        if connection.peer in self._destinations:
            self._to_dial.add(connection.peer)

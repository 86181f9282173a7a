"""One TLS connection that carries messages, and that never blocks or holds more than a few.

The caller first sends its number in the clear, so that the other end knows which key to expect.
Within TLS, each message follows its length. The socket is read here and not by OpenSSL, so one call
does a bounded amount of work whatever the peer sends.
"""

from __future__ import annotations

import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress

NUMBER = struct.Struct("<i")
_LENGTH = struct.Struct("<I")
_CHUNK = 2**13
_BUFFER = 2**16
"""Bytes that may wait to be sent; the system holds about as many again at each end."""
_SILENT_SECONDS = 10
_KEEPALIVE = {
    "TCP_KEEPIDLE": _SILENT_SECONDS,
    "TCP_KEEPALIVE": _SILENT_SECONDS,
    "TCP_KEEPINTVL": 1,
    "TCP_USER_TIMEOUT": 1000 * _SILENT_SECONDS,
}


class UnknownKey(ConnectionError):
    """The other end did not prove to be a peer."""


class Connection:
    """`context_for` gives the credentials for a peer. A `caller` is the own number, if it dials."""

    def __init__(
        self,
        line: socket.socket,
        longest: int,
        context_for: Callable[[int], ssl.SSLContext],
        peer: int | None = None,
        caller: int | None = None,
    ) -> None:
        self.socket, self.peer, self.is_up, self.began = line, peer, False, time.perf_counter()
        self._longest, self._context_for = longest, context_for
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls: ssl.SSLObject | None = None
        self._received, self.unsent = b"", bytearray()
        line.setblocking(False)
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option in socket.SO_SNDBUF, socket.SO_RCVBUF:
            line.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
        for name, value in _KEEPALIVE.items():
            with suppress(AttributeError, OSError):  # each system has only some
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        if peer is not None and caller is not None:
            self._tls = context_for(peer).wrap_bio(self._incoming, self._outgoing)
            self._shake_hands(self._tls)
            self.unsent += NUMBER.pack(caller) + self._outgoing.read()

    def send(self, message: bytes) -> bool:
        """False if there is no room. A broken connection shows in `read`, after what it brought."""
        if not (self._tls and self.is_up) or len(self.unsent) > _BUFFER + 4 * len(message):
            return False
        try:
            self._tls.write(_LENGTH.pack(len(message)) + message)
            self.flush()
        except OSError:
            return False
        return True

    def flush(self) -> None:
        self.unsent += self._outgoing.read()
        try:
            del self.unsent[: self.socket.send(self.unsent) if self.unsent else 0]
        except BlockingIOError:
            return

    def read(self) -> list[bytes]:
        """The messages that one chunk completes. Any `OSError` ends the connection."""
        try:
            chunk = self.socket.recv(_CHUNK)
        except BlockingIOError:
            return []
        if not chunk:
            raise ConnectionResetError
        if self._tls is None:
            chunk = self._after_number(chunk)
        if (tls := self._tls) is None:
            return []
        self._incoming.write(chunk)
        if not self.is_up:
            self._shake_hands(tls)
        try:
            while self.is_up and (self._incoming.pending or tls.pending()):
                if not (plain := tls.read(2 * _CHUNK)):
                    raise ConnectionResetError
                self._received += plain
        except ssl.SSLWantReadError:
            pass
        if self._outgoing.pending:
            if len(self.unsent) > 2 * _BUFFER + 5 * self._longest:  # it asks, and takes no answers
                raise ConnectionAbortedError
            self.flush()
        return self._messages()

    def _after_number(self, chunk: bytes) -> bytes:
        self._received += chunk
        if len(self._received) >= NUMBER.size:
            (peer,), chunk = NUMBER.unpack_from(self._received), self._received[NUMBER.size :]
            context, self.peer, self._received = self._context_for(peer), peer, b""
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        return chunk

    def _shake_hands(self, tls: ssl.SSLObject) -> None:
        try:
            tls.do_handshake()
            self.is_up = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            with suppress(OSError):
                self.flush()  # the alert
            raise UnknownKey from None

    def _messages(self) -> list[bytes]:
        data, start, messages = self._received, 0, []
        while len(data) - start >= _LENGTH.size:
            (length,) = _LENGTH.unpack_from(data, start)
            if length > self._longest:
                raise ConnectionAbortedError
            if (end := start + _LENGTH.size + length) > len(data):
                break
            messages.append(data[start + _LENGTH.size : end])
            start = end
        self._received = data[start:]
        return messages

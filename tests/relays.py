"""Faulty stretches of loopback, to put between two agents of a `Fleet`."""

import select
import socket
import threading
from contextlib import ExitStack, suppress

import zmq

from eigenguard._runtime.wire import Kind, Message


def hasty_context():
    """Its sockets close without waiting for anybody."""
    context = zmq.Context()
    context.linger = 0
    return context


def outlet(context, address, server_key, secret_key):
    push = context.socket(zmq.PUSH)
    push.curve_serverkey, push.curve_secretkey = server_key.encode(), secret_key.encode()
    push.curve_publickey = zmq.curve_public(secret_key.encode())
    push.connect(f"tcp://{address}")
    return push


def outlet_between(context, sender, receiver):
    """A socket that `receiver` takes for `sender`'s; both are a bundle's `Member`."""
    peer = sender.peers[receiver.number]
    return outlet(context, receiver.address, peer.public_key, sender.secret_key)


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
        self._treat, context = treat, hasty_context()
        self.callback(context.destroy)
        source, target = fleet.bundle(sender).member, fleet.bundle(receiver).member
        self._pull = context.socket(zmq.PULL)
        self._pull.curve_server, self._pull.curve_secretkey = True, target.secret_key.encode()
        port = self._pull.bind_to_random_port("tcp://127.0.0.1")
        self._push = outlet_between(context, source, target)
        self._push.sndtimeo = 1000
        fleet.reroute(sender, receiver, f"127.0.0.1:{port}")
        self._start()

    def _serve(self):
        while not self._done.is_set():
            if self._pull.poll(20):
                message = Message.unpacked(self._pull.recv())
                for item in self._treat(message) if message.kind is Kind.DATA else [message]:
                    with suppress(zmq.Again):
                        self._push.send(item if isinstance(item, bytes) else item.packed())


class Cable(_Threaded):
    """Passes bytes on without understanding them. It can be `cut`, or `garble` its next bytes."""

    def __init__(self, fleet, sender, receiver):
        super().__init__()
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

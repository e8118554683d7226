"""A loopback relay in front of PostgreSQL that can delay its traffic, count it, or fall silent."""

import contextlib
import queue
import socket
import threading
import time

from kiwisync.store.urls import parse_url
from tests.support import postgres


class Relay:
    """A round trip is each time that a client speaks again after the server has."""

    def __init__(self, url, round_trip_seconds=0.0):
        target = parse_url(url)
        self._target, self._delay = (target.host, target.port or 5432), round_trip_seconds / 2
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = postgres.changed(url, host="127.0.0.1", port=self._listener.getsockname()[1])
        self.round_trips = self.bytes_received = 0
        self.sent = []
        self.swallows_new = False
        self.silent_after = None
        """Bytes that silence every open connection once a client has sent them."""
        self._links, self._lock = [], threading.Lock()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception):
        _close(self._listener, *(end for link in list(self._links) for end in link["ends"]))

    def reset(self):
        self.round_trips = self.bytes_received = 0
        self.sent = []

    def silence(self):
        """The open connections pass nothing more, not even their end, while TCP goes on acknowledging."""
        for link in list(self._links):
            link["silent"] = True

    def cut_the_silent(self):
        _close(*(end for link in list(self._links) if link["silent"] for end in link["ends"]))

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    self._link(client, socket.create_connection(self._target))
                except OSError:  # the server is down
                    client.close()

    def _link(self, client, server):
        link = {"ends": (client, server), "silent": self.swallows_new, "answered": True, "directions": 2}
        self._links.append(link)
        for source, sink in ((client, server), (server, client)):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            on_the_way = queue.SimpleQueue()
            threading.Thread(target=self._read, args=(link, source, on_the_way), daemon=True).start()
            threading.Thread(target=self._write, args=(link, sink, on_the_way), daemon=True).start()

    def _read(self, link, source, on_the_way):
        with contextlib.suppress(OSError):
            while data := source.recv(2**18):
                self._count(link, source is link["ends"][0], data)
                on_the_way.put((time.monotonic() + self._delay, data))
        on_the_way.put((time.monotonic() + self._delay, b""))

    def _count(self, link, from_client, data):
        with self._lock:
            if not from_client:
                self.bytes_received += len(data)
            elif link["answered"] and data != b"X\0\0\0\4":  # nobody waits after saying goodbye
                self.round_trips += 1
                self.sent.append(data[:200])
            link["answered"] = not from_client
            if from_client and self.silent_after and self.silent_after in data:
                self.silent_after = None
                self.silence()

    def _write(self, link, sink, on_the_way):
        data = True
        with contextlib.suppress(OSError):
            while data:
                due, data = on_the_way.get()
                time.sleep(max(due - time.monotonic(), 0))
                if not link["silent"]:
                    sink.sendall(data) if data else sink.shutdown(socket.SHUT_WR)
        with self._lock:
            link["directions"] -= 1
            if not link["directions"]:
                _close(*link["ends"])
                self._links.remove(link)


def _close(*ends):
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()

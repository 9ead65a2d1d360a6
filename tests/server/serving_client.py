"""Starts a server on loopback and talks to it."""

import http.client
import json
import select
from contextlib import closing
from pathlib import Path

import pytest
from mpi_run import started

PATIENCE = 60


def stand_in(folder, ranks=1, port=0, fault=""):
    """The stand-in's server, as a context. On one rank it runs without MPI."""
    pytest.importorskip("fastapi")
    pytest.importorskip("uvicorn")
    script = Path(__file__).with_name("serving_stand_in.py")
    return started(script, folder, port, ranks, fault, ranks=ranks)


class Client:
    def __init__(self, process):
        assert select.select([process.stdout], [], [], PATIENCE)[0], "the server is silent"
        line = process.stdout.readline()
        assert line, f"the server did not start: {process.stderr.read()}"
        self.ready = json.loads(line)
        self.token = Path(self.ready["token_file"]).read_text().strip()
        self.headers = {"Authorization": f"Bearer {self.token}"}

    def connect(self):
        return closing(http.client.HTTPConnection("127.0.0.1", self.ready["port"], PATIENCE))

    def send(self, connection, route, body=None, headers=None):
        body = json.dumps(body) if isinstance(body, dict | list) else body
        headers = self.headers if headers is None else headers
        connection.request("GET" if body is None else "POST", f"/v1/{route}", body, headers)

    def ask(self, route, body=None, headers=None):
        with self.connect() as connection:
            self.send(connection, route, body, headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read())

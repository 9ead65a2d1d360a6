"""Starts a server on loopback and talks to it."""

import http.client
import json
import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

PATIENCE = 60
HERE = Path(__file__).parent


def stand_in(folder, ranks=0, port=0, fault=""):
    return [HERE / "serving_stand_in.py", folder, port, ranks, fault]


@contextmanager
def launched(arguments, ranks=0):
    """Run Python with these arguments, under mpirun unless `ranks` is 0."""
    pytest.importorskip("fastapi")
    pytest.importorskip("uvicorn")
    command = [sys.executable, *map(str, arguments)]
    if ranks:
        if not shutil.which("mpirun"):
            pytest.skip("mpirun is not installed")
        command = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks), *command]
    search_path = filter(None, [str(HERE.parents[1]), os.environ.get("PYTHONPATH")])
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(search_path),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGUSR1)
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


class Client:
    def __init__(self, process):
        self.process = process
        text = b""
        while not text.endswith(b"}\n") or text.count(b"{") > text.count(b"}"):
            assert select.select([process.stdout], [], [], PATIENCE)[0], "the server is silent"
            text += (piece := process.stdout.read1())
            assert piece, "the server did not start"
        self.ready = json.loads(text)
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

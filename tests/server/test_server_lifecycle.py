import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import pytest
from serving_client import PATIENCE, Client, stand_in

from pbt_mpi.errors import InputError
from pbt_mpi.server import serve


def outcomes(folder, ranks):
    return [(folder / f"outcome{rank}").read_text() for rank in range(ranks)]


def pids(folder):
    return [int(path.read_text()) for path in sorted(folder.glob("pid*"))]


def processor_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.parametrize(
    ("ranks", "number", "targets"),
    [(1, signal.SIGINT, [0]), (2, signal.SIGTERM, [1]), (3, signal.SIGUSR1, [0, 1, 2])],
)
def test_a_long_batch_is_shared_overtaken_and_stopped(tmp_path, ranks, number, targets):
    with stand_in(tmp_path, ranks) as process:
        client = Client(process)
        ks = [1 + index / 100 for index in range(12)]
        _, answer = client.ask("batch", {"requests": [{"mu": [k, 0.02]} for k in [*ks, 99]]})
        *results, failed = answer["results"]
        assert [result["mu"][0] for result in results] == ks
        assert failed["error"]["status"] == 400
        assert {result["details"]["pid"] for result in results} == set(pids(tmp_path))

        with client.connect() as waiting:
            client.send(waiting, "batch", {"requests": [{"mu": [1, 0.1]}] * 1000})
            for _ in range(3):
                assert client.ask("model")[1]["ranks"] == ranks
                assert client.ask("reduce", {"mu": [1, 0]})[0] == 200
            for rank in targets:
                os.kill(pids(tmp_path)[rank], number)
            first, *_, last = json.load(waiting.getresponse())["results"]
        assert first["certified"]
        assert last["error"]["status"] == 503
        assert process.wait(PATIENCE) == 0
    assert set(outcomes(tmp_path, ranks)) == {"stopped"}
    assert not (tmp_path / "token").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_idle_ranks_do_not_spin(tmp_path):
    with stand_in(tmp_path, 2) as process:
        assert Client(process).ask("model")[0] == 200
        before = [processor_seconds(pid) for pid in pids(tmp_path)]
        time.sleep(1)
        for pid, start in zip(pids(tmp_path), before, strict=True):
            assert processor_seconds(pid) - start < 0.15


@pytest.mark.parametrize(
    ("fault", "message"),
    [("port", "already in use"), ("model", "is damaged"), ("transport", "cannot take the model")],
)
def test_a_failure_to_start_reaches_every_rank(tmp_path, fault, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1] if fault == "port" else 0
        with stand_in(tmp_path, 3, port, fault) as process:
            process.wait(PATIENCE)
    (outcome,) = set(outcomes(tmp_path, 3))
    assert outcome.startswith("InputError") and message in outcome
    assert not (tmp_path / "token").exists()


def test_a_missing_library_is_named_and_handlers_are_restored(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(InputError, match="pip install fastapi uvicorn"):
        serve(tmp_path / "model.h5", port=0)
    assert signal.getsignal(signal.SIGINT) is before

import asyncio

import pytest

from pbt_mpi.server.limits import Limits


def test_a_body_that_never_arrives_is_given_up(monkeypatch):
    guard = pytest.importorskip("pbt_mpi.server.guard")
    monkeypatch.setattr(guard, "LIMITS", Limits(body_seconds=0.01))
    scope = {"type": "http", "headers": [(b"authorization", b"Bearer secret")]}
    incoming, outgoing = asyncio.Queue(), asyncio.Queue()
    request = guard.Guard(None, "secret")(scope, incoming.get, outgoing.put)
    asyncio.run(asyncio.wait_for(request, 20))
    assert outgoing.get_nowait()["status"] == 408

import threading

from pbt_mpi.errors import InputError
from pbt_mpi.server.limits import LIMITS
from pbt_mpi.server.schedule import Schedule
from pbt_mpi.server.tasks import Task


class Recorder(list):
    def reduce(self, mu):
        self.append(mu)
        raise InputError(mu)


def submit(schedule, *names):
    return schedule.submit([Task({"mu": name}) for name in names])


def test_requests_take_turns_and_abandoned_ones_are_dropped():
    schedule, calls = Schedule(), Recorder()
    batch = submit(schedule, "a1", "a2", "a3")
    abandoned = submit(schedule, "b1", "b2")
    submit(schedule, "c")
    abandoned.cancel()
    worker = threading.Thread(target=schedule.work, args=(calls,), daemon=True)
    worker.start()
    assert len(batch.result(timeout=20)) == 3
    schedule.close()
    worker.join(20)
    assert calls == ["a1", "c", "a2", "a3"]
    assert not worker.is_alive()


def test_a_full_or_closed_queue_refuses():
    schedule = Schedule()
    queued = [submit(schedule, "a") for _ in range(LIMITS.pending_requests)]
    assert b"try again" in submit(schedule, "b").result(0)[0].body
    queued[0].cancel()
    accepted = submit(schedule, "c")
    assert not accepted.done()
    schedule.close()
    for future in (accepted, submit(schedule, "d")):
        assert b"stopping" in future.result(0)[0].body

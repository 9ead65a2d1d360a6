"""The queue between the HTTP thread and whatever computes."""

import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import NamedTuple

from pbt_mpi.server.limits import LIMITS
from pbt_mpi.server.tasks import TOO_LARGE, Answer, Reducible, Task, perform, refusal

_STOPPING = refusal(503, "the server is stopping")
_BUSY = refusal(503, f"{LIMITS.pending_requests} requests are waiting already: try again later")


class _Job:
    """The tasks of one request."""

    def __init__(self, items: Sequence[Task | Answer]) -> None:
        self.future: Future[list[Answer]] = Future()
        self.length = len(items)
        self.answers = {i: item for i, item in enumerate(items) if isinstance(item, Answer)}
        self.waiting = deque((i, item) for i, item in enumerate(items) if isinstance(item, Task))
        self.numbers = 0

    def refuse_waiting(self, answer: Answer) -> None:
        self.answers |= {index: answer for index, _ in self.waiting}
        self.waiting.clear()

    def deliver_if_complete(self) -> None:
        if len(self.answers) == self.length:
            # The future is cancelled if the client has gone.
            with suppress(InvalidStateError):
                self.future.set_result([self.answers[index] for index in range(self.length)])


class Assignment(NamedTuple):
    job: _Job
    position: int
    task: Task


class Schedule:
    """Requests take turns task by task, so a long batch delays the others by one task only.

    All methods are thread-safe. `backlog` is set when there are tasks for other ranks.
    """

    def __init__(self) -> None:
        self.backlog = threading.Event()
        self._changed = threading.Condition()
        self._turns: deque[_Job] = deque()
        self._closed = False
        self._busy_here = False

    def submit(self, items: Sequence[Task | Answer]) -> Future[list[Answer]]:
        """Queue the tasks among `items`. Cancelling the future drops those not yet begun."""
        job = _Job(items)
        with self._changed:
            self._turns = deque(other for other in self._turns if not other.future.done())
            if self._closed or len(self._turns) >= LIMITS.pending_requests:
                job.refuse_waiting(_STOPPING if self._closed else _BUSY)
            job.deliver_if_complete()
            self._turns.append(job)
            self._changed.notify()
            self._signal_backlog()
        return job.future

    def take_surplus(self) -> Assignment | None:
        """A task for another rank. This rank comes first, because it needs no message."""
        with self._changed:
            return self._take() if self._busy_here else None

    def finish(self, assignment: Assignment, answer: Answer) -> None:
        job = assignment.job
        with self._changed:
            if job.numbers + answer.numbers > LIMITS.response_numbers:
                answer = TOO_LARGE
            job.numbers += answer.numbers
            job.answers[assignment.position] = answer
            job.deliver_if_complete()

    def work(self, model: Reducible) -> None:
        """Do tasks until the schedule is closed. One thread alone may call this."""
        while True:
            with self._changed:
                self._busy_here = False
                while (assignment := self._take()) is None:
                    if self._closed:
                        return
                    self._changed.wait()
                self._busy_here = True
                self._signal_backlog()
            self.finish(assignment, perform(model, assignment.task))

    def close(self) -> None:
        """Refuse all tasks that have not begun, and all later ones."""
        with self._changed:
            self._closed = True
            for job in self._turns:
                job.refuse_waiting(_STOPPING)
                job.deliver_if_complete()
            self._changed.notify()

    def _signal_backlog(self) -> None:
        if self._busy_here and self._turns:
            self.backlog.set()

    def _take(self) -> Assignment | None:
        while self._turns:
            job = self._turns.popleft()
            if job.waiting and not job.future.done():
                assignment = Assignment(job, *job.waiting.popleft())
                if job.waiting:
                    self._turns.append(job)
                return assignment
        return None

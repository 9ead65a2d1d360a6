"""One step of the pbt-mpi in the current folder, timed without start-up. compare.py runs it.

timed_step.py reduce|offline PROBLEM OUTPUT [MU...]
"""

import json
import sys
import time

import pbt_mpi
from pbt_mpi.linalg.libraries import petsc, world


def main(step: str, problem: str, output: str, *mu: str) -> None:
    petsc()
    run = getattr(pbt_mpi, step)
    arguments = ([float(value) for value in mu] or None,) if step == "reduce" else (output,)
    # The peers report processor time too. Several ranks also spend that on waiting.
    clock = time.process_time if world().size == 1 and step == "reduce" else time.perf_counter
    start = clock()
    result = run(problem, *arguments)
    seconds = clock() - start
    if world().rank == 0:
        if step == "reduce":
            result.save(output)
        facts = result.details if step == "reduce" else result.describe()
        kept = {key: facts.get(key) for key in ("timings", "basis_size", "peak_memory_mb")}
        print(json.dumps(kept | {"seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])

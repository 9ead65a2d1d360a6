"""`pbt-mpi`, with a mishap on rank 0 at greedy step 2: disturbed_offline.py MISHAP ARGUMENTS."""

import os
import resource
import signal
import sys

from pbt_mpi.cli import progress
from pbt_mpi.cli.main import main

mishap, progress_line = sys.argv[1], progress.step


def disturb(state):
    if state["step"] == 2:
        if mishap == "full":
            # The limit would cut a later import's bytecode short, for every later run.
            sys.dont_write_bytecode = True
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        else:
            os.kill(os.getpid(), getattr(signal, mishap))
    return progress_line(state)


progress.step = disturb
sys.exit(main(sys.argv[2:]))

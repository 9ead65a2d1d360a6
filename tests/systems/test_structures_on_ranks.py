from pathlib import Path

import pytest
from mpi_run import run_checks

SHARES = 3
QUICK = [(1, 0, 0), (2, 0, 2), (3, 0, 1)]
RUNS = [
    pytest.param(*layout, share, marks=() if (*layout, share) in QUICK else pytest.mark.slow)
    for layout in [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)]
    for share in range(SHARES)
]


@pytest.mark.parametrize("ranks, groups, share", RUNS)
def test_every_structure(ranks, groups, share, tmp_path):
    script = Path(__file__).with_name("every_structure.py")
    run_checks(script, tmp_path, groups, share, SHARES, ranks=ranks)

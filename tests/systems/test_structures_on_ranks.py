from pathlib import Path

import pytest
from mpi_run import run_python


@pytest.mark.parametrize("ranks, groups", [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)])
def test_every_structure(ranks, groups, tmp_path):
    # Under "-m mpi4py" a failed assertion on one rank ends them all.
    script = Path(__file__).with_name("every_structure.py")
    result = run_python("-m", "mpi4py", script, tmp_path, groups, ranks=ranks, timeout=300)
    assert "all agree" in result.stdout

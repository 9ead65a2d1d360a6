"""The step `info`, which needs neither MPI nor PETSc."""

from pathlib import Path
from typing import Any

from pbt_mpi.errors import InputError
from pbt_mpi.io import PathLike, compact_file, hdf5, reduced_file
from pbt_mpi.io.checkpoints import CHECKPOINT_FORMAT
from pbt_mpi.models.compact import CompactModel
from pbt_mpi.models.loading import load_any
from pbt_mpi.models.parametric import ParametricModel
from pbt_mpi.problem.file import load_problem
from pbt_mpi.problem.statement import Problem


def info(path: PathLike) -> dict[str, Any]:
    """Describe a file without computing anything.

    Args:
        path: A model, a reduced or compact model, a checkpoint folder or a .toml problem file.

    Returns:
        A dict for JSON. Its "kind" says what the file is, and decides the other keys.

    Raises:
        InputError: The file is missing, damaged or of no such kind.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> pbt_mpi.info(problem)["kind"]
        'problem'
    """
    path = Path(path)
    if path.suffix == ".checkpoint" and path.is_dir():
        return _describe_checkpoint(path)
    if path.suffix.lower() == ".toml":
        problem = load_problem(path)
        return {
            "kind": "problem",
            "matrices": list(problem.terms),
            "parameters": problem.domain.to_json(),
            "offline": problem.offline,
            "files": [str(file) for file in problem.files],
            **_describe_states(problem),
        }
    model = load_any(path)
    if isinstance(model, ParametricModel):
        return {"kind": "model", **model.describe()}
    kind = compact_file.KIND if isinstance(model, CompactModel) else reduced_file.KIND
    return {"kind": kind, **model.summary()}


def _describe_states(problem: Problem) -> dict[str, Any]:
    try:
        labels = problem.state_labels()
    except InputError as error:
        return {"warnings": [str(error)]}
    return {} if labels is None else dict(zip(("nodes", "dofs"), labels, strict=True))


def _describe_checkpoint(folder: Path) -> dict[str, Any]:
    newest = max(folder.glob("step-*.h5"), default=folder / "step-0001.h5")
    with hdf5.open_file(newest, *CHECKPOINT_FORMAT) as file:
        state = hdf5.read_json(file, "restart")
        facts = {key: state[key] for key in ("steps", "factorizations", "options")}
        estimate = state["history"][-1]["estimate"] if state["history"] else None
    return {"kind": "checkpoint", **facts, "last_estimate": estimate}

"""A model of whichever sort a file holds."""

from pathlib import Path

from pbt_mpi.io import compact_file, hdf5, reduced_file
from pbt_mpi.models.compact import CompactModel, load_compact
from pbt_mpi.models.parametric import ParametricModel, load_model
from pbt_mpi.models.reduced import ReducedModel, load_reduced

AnyModel = ParametricModel | CompactModel | ReducedModel


def load_any(path: Path) -> AnyModel:
    """Reduced models come in several formats, so any other file is taken for one of them."""
    if compact_file.holds_compact_model(path):
        return load_compact(path)
    if hdf5.signature(path).startswith(hdf5.MARK) and hdf5.file_kind(path) != reduced_file.KIND:
        return load_model(path)
    return load_reduced(path)

"""Files at the lowest level: text, HDF5 and atomic writes."""

import os

# A path as the public functions take it.
PathLike = str | os.PathLike[str]

"""The public models beside the checkout, and their reference figures."""

import json

import pytest
from mpi_run import ROOT

SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def reference(name):
    return json.loads((SHARED / "data" / "reference.json").read_text())[name]

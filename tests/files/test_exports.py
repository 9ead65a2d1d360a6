import sys

import numpy as np
import pytest
import scipy.signal
from mpi_run import run_python
from reduced_samples import sample_model, solved_response

from pbt_mpi.errors import InputError


@pytest.mark.parametrize("order", [0, 4])
def test_control(order):
    pytest.importorskip("control")
    model, _ = sample_model(order)
    np.testing.assert_allclose(model.to_control()(2j), solved_response(model, 2j))


def test_scipy_step_response_settles_at_the_static_gain():
    model, _ = sample_model(inputs=1, outputs=1)
    _, output = scipy.signal.step(model.to_scipy(), T=np.linspace(0, 40, 200))
    assert output[-1] == pytest.approx(solved_response(model, 0).item())


def test_pymor():
    pytest.importorskip("pymor")
    model, _ = sample_model(degree=-1)
    assert model.to_pymor().h2_norm() == pytest.approx(model.h2_norm())
    improper, _ = sample_model(degree=2)
    with pytest.warns(UserWarning, match="singular"):
        exported = improper.to_pymor()
    np.testing.assert_allclose(
        exported.transfer_function.eval_tf(2j), improper.transfer_function(2j)
    )


@pytest.mark.parametrize("method", ["to_control", "to_scipy"])
def test_improper_models_are_refused(method):
    with pytest.raises(InputError, match="improper.*degree 2"):
        getattr(sample_model(degree=2)[0], method)()


@pytest.mark.parametrize(
    ("name", "module"), [("control", "control"), ("pymor", "pymor.models.iosys")]
)
def test_a_missing_package_is_named(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {name}"):
        getattr(sample_model()[0], f"to_{name}")()


def test_import_needs_no_optional_package():
    script = (
        "import sys, pbt_mpi.models.reduced; "
        "print({'control', 'pymor', 'petsc4py', 'matplotlib', 'fastapi'} & set(sys.modules))"
    )
    assert run_python("-c", script).stdout == "set()\n"

"""The terms of several affine forms in one flat dictionary."""

from typing import Any

from pbt_mpi.parameters.affine import Affine, Coefficient

# A name such as "A" or "At", and the coefficient of its term.
Key = tuple[str, Coefficient]


def by_key(**forms: Affine) -> dict[Key, Any]:
    return {(name, c): term for name, form in forms.items() for c, term in form.items()}


def by_name(terms: dict[Key, Any]) -> dict[str, Affine]:
    forms: dict[str, Affine] = {}
    for (name, coefficient), term in terms.items():
        forms.setdefault(name, Affine())[coefficient] = term
    return forms

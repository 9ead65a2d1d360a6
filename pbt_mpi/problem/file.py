"""The problem file: TOML that names the matrices, or a lone file that holds them."""

import os
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeGuard

from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.readers import MatrixFiles, file_matrix, is_matrix_file, variables_in
from pbt_mpi.io.readers.node_mapping import mapped
from pbt_mpi.io.readers.stored import StoredMatrix
from pbt_mpi.io.readers.triangle import mirrored
from pbt_mpi.io.text import read_text
from pbt_mpi.options import check_offline_options
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.problem.ports import port_matrix
from pbt_mpi.problem.rayleigh import parse_rayleigh
from pbt_mpi.problem.reading import Term, parse_coefficient
from pbt_mpi.problem.samples import PLACEHOLDER, Samples, table_samples
from pbt_mpi.problem.shapes import SHAPES, check_keys
from pbt_mpi.problem.statement import Problem
from pbt_mpi.spelling import listed, quoted, require_known, unknown

MAX_BYTES = 1 << 20
MAX_REFERENCE = 4096
_MAX_DOTS = 1000  # tomllib needs memory by the square of the length of a dotted key
_FILE_KEYS = ("matrix", "coefficient", "transpose", "symmetric", "mapping")
_PORT_KEYS = ("node", "dof", "coefficient")
_SAMPLING_TIMES = ("ts", "dt")  # as MATLAB, and SciPy or python-control, call it


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file. Its matrix files are found now, and read when a step needs them.

    Args:
        path: A TOML file, or a lone .mat, .npz or HDF5 file with A, B and C.

    Returns:
        The `Problem`.

    Raises:
        InputError: The file is malformed, or a file that it names is missing.

    Example:
        >>> problem = pbt_mpi.load_problem(pbt_mpi.example("chain", "demo", size=5))
        >>> problem.kind, problem.domain.names
        ('mechanical', ('mu1', 'mu2', 'mu3'))
    """
    path = Path(path)
    with refusals_from(path):
        suffix = path.suffix.lower()
        if suffix == ".mat" or (suffix != ".toml" and is_matrix_file(path)):
            terms = _lone_file_terms(path)
            return Problem("system", terms, Domain(), {}, str(path), (path.absolute(),))
        document = _parse_toml(read_text(path, MAX_BYTES))
        kind = _kind_of(document)
        domain = Domain.from_ranges(document.get("parameters", {}))
        offline = check_offline_options(document.get("offline", {}), "[offline]")
        check_keys(kind, document[kind])
        samples = _samples_of(document, kind, path, domain) if "samples" in document else None
        if samples is not None and not len(samples.values):
            raise InputError(
                f"there are no samples in {samples.table} yet; `pbt-mpi plan` says which to export"
            )
        rayleigh = parse_rayleigh(document[kind].pop("rayleigh", None), domain)
        reader = _TermReader(path, domain, samples)
        terms = {
            key: reader.terms(key, value, SHAPES[kind][key])
            for key, value in document[kind].items()
        }
        if samples is not None and not any(term.at for own in terms.values() for term in own):
            raise InputError('it has [samples], but no term names a column, as in K = "{file}:K"')
    files = tuple(dict.fromkeys(reader.files))
    return Problem(kind, terms, domain, offline, str(path), files, rayleigh, samples)


def load_samples(path: Path) -> tuple[Samples, list[str]]:
    """With the columns that the terms name. No file that they name need exist yet."""
    with refusals_from(path):
        document = _parse_toml(read_text(path, MAX_BYTES))
        kind, domain = _kind_of(document), Domain.from_ranges(document.get("parameters", {}))
        if "samples" not in document:
            raise InputError('it needs a section [samples], with table = "runs.csv"')
        texts = [text for table in _tables(document[kind]) for text in _references(table).values()]
        columns = dict.fromkeys(name for text in texts for name in PLACEHOLDER.findall(text))
        return _samples_of(document, kind, path, domain), list(columns)


def _tables(section: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each term in its long form."""
    lists = (value if isinstance(value, list) else [value] for value in section.values())
    return [X if isinstance(X, dict) else {"matrix": X} for entries in lists for X in entries]


def _references(table: Mapping[str, Any]) -> dict[str, str]:
    return {key: table[key] for key in ("matrix", "mapping") if _is_reference(table.get(key))}


def _samples_of(document: Mapping[str, Any], kind: str, path: Path, domain: Domain) -> Samples:
    section = document[kind]
    coefficients = [parse_coefficient(X.get("coefficient", 1), domain) for X in _tables(section)]
    coefficients += [own.coefficient for own in parse_rayleigh(section.get("rayleigh"), domain)]
    used = {name for coefficient in coefficients for name in coefficient.used_names}
    return table_samples(document["samples"], path.absolute().parent, domain, used)


def _parse_toml(text: str) -> dict[str, Any]:
    if any(
        line.partition("=")[0].partition("#")[0].count(".") > _MAX_DOTS for line in text.split("\n")
    ):
        raise InputError("it is nested too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError as error:
        advice = ""
        if "\\" in text:
            advice = "; write paths with / or in 'single quotes'"
        elif any(mark in text for mark in "\u201c\u201d\u2018\u2019"):
            advice = "; use straight quotes"
        elif "\u00a0" in text:
            advice = "; replace its no-break spaces"
        raise InputError(f"it is not valid TOML: {error}{advice}") from None


def _kind_of(document: Mapping[str, Any]) -> str:
    for key, value in document.items():
        if not isinstance(value, dict):
            raise InputError(f"{quoted(key)} must stand under one heading, such as [system]")
    require_known("section", document, ("parameters", "samples", *SHAPES, "offline"))
    kinds = [kind for kind in SHAPES if kind in document]
    if len(kinds) != 1:
        raise InputError("it needs exactly one of the sections [system] and [mechanical]")
    return kinds[0]


def _lone_file_terms(path: Path) -> dict[str, list[Term]]:
    names = variables_in(path)
    # Where both cases exist, the capital is the matrix.
    found = {key: name for key in "EABCD" for name in (key.lower(), key) if name in names}
    if missing := [key for key in "ABC" if key not in found]:
        held = f"holds {listed(names)}" if names else "has no named variables"
        raise InputError(f"it lacks {listed(missing)} and {held}; write a problem file for it")
    if "E" not in found and "M" in names:
        raise InputError("it has M but no E; write a problem file that says whether E is M")
    _refuse_sampling_time(path, names)
    one = parse_coefficient(1, Domain())
    opener = partial(MatrixFiles.matrix, path=path.absolute(), others=list(found.values()))
    return {
        key: [Term(f"variable {name}", partial(opener, variable=name), one)]
        for key, name in found.items()
    }


def _refuse_sampling_time(path: Path, names: Collection[str]) -> None:
    for name in (name for name in names if name.lower() in _SAMPLING_TIMES):
        try:
            matrix = file_matrix(path, name)
            values = matrix.read(0, 1).values if matrix.shape == (1, 1) else []
        except InputError:
            continue  # Not a number, so not a sampling time.
        if len(values):
            raise InputError(
                f"it has {name} = {values[0]:g}, so the system is discrete in time, and only "
                "continuous ones are supported; if it is continuous, write a problem file for it"
            )


def _is_reference(value: Any) -> TypeGuard[str]:
    return isinstance(value, str) and 0 < len(value.strip()) <= MAX_REFERENCE


def _switch(table: Mapping[str, Any], key: str) -> bool:
    value = table.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {quoted(value)}")
    return value


class _TermReader:
    def __init__(self, path: Path, domain: Domain, samples: Samples | None) -> None:
        self._folder, self._domain, self._samples = path.absolute().parent, domain, samples
        self.files = [path.absolute(), *([samples.table] if samples and samples.table else [])]
        self._variables: dict[Path, set[str | None]] = {}

    def terms(self, key: str, value: Any, letters: str) -> list[Term]:
        entries = value if isinstance(value, list) else [value]
        with refusals_from(key):
            if not entries:
                raise InputError("its list of terms is empty")
            return [self._perhaps_sampled(entry, letters) for entry in entries]

    def _perhaps_sampled(self, entry: Any, letters: str) -> Term:
        samples, table = self._samples, entry if isinstance(entry, dict) else {"matrix": entry}
        texts = _references(table)
        if samples is None or not any(map(PLACEHOLDER.search, texts.values())):
            return self._term(entry, letters)
        rows = [
            self._term(table | {key: samples.filled(X, row) for key, X in texts.items()}, letters)
            for row in range(len(samples.values))
        ]
        return replace(rows[0], at=lambda row, _: rows[row])

    def _term(self, entry: Any, letters: str) -> Term:
        table = entry if isinstance(entry, dict) else {"matrix": entry}
        is_port = "matrix" not in table and ("node" in table or "dof" in table)
        require_known("key", table, _PORT_KEYS if is_port else _FILE_KEYS)
        coefficient = parse_coefficient(table.get("coefficient", 1), self._domain)
        if is_port:
            if letters.count("n") != 1:
                raise InputError("node and dof name a port, so they go with B, C, Cv or G")
            node, dof = table.get("node"), table.get("dof")
            ports = port_matrix(node, dof)
            return Term(f"node {node}, dof {dof}", lambda _: ports, coefficient, letters[1] == "n")
        reference = table.get("matrix")
        if not _is_reference(reference):
            raise InputError(
                'a term is "file", "file:variable" or { matrix = "file", ... }, '
                f"not {quoted(entry)}"
            )
        transpose, symmetric = _switch(table, "transpose"), _switch(table, "symmetric")
        path, variable = self._locate(reference.strip())
        mapping = self._mapping(table["mapping"]) if "mapping" in table else None
        self.files += [path, mapping] if mapping else [path]
        wanted = self._variables.setdefault(path.resolve(), set())
        wanted.add(variable)

        def open_matrix(files: MatrixFiles) -> StoredMatrix:
            matrix = files.matrix(path, variable, wanted)
            matrix = mirrored(matrix, "leave out symmetric = true") if symmetric else matrix
            if mapping is None:
                return matrix
            with refusals_from(mapping.name):
                labels = files.mapping(mapping.resolve())
            return mapped(matrix, labels, mapping.name)

        source = reference + ", mirrored" * symmetric + (f", {table['mapping']}" if mapping else "")
        return Term(source, open_matrix, coefficient, transpose)

    def _mapping(self, reference: Any) -> Path:
        if _is_reference(reference):
            path, variable = self._locate(reference.strip())
            if variable is None:
                return path
        raise InputError(f"mapping must name a file, not {quoted(reference)}")

    def _locate(self, reference: str) -> tuple[Path, str | None]:
        """Split "file:variable" at the last colon that leaves an existing file."""
        colons = [place for place, letter in enumerate(reference) if letter == ":"]
        for cut in (len(reference), *reversed(colons)):
            name, variable = reference[:cut].strip(), reference[cut + 1 :].strip()
            for spelling in (name, name.replace("\\", "/"), os.path.expanduser(name)):
                if name and os.path.exists(self._folder / spelling):
                    return self._folder / spelling, variable or None
        if "\ufffd" in reference:
            raise InputError(f"cannot decode {quoted(reference)}; save the problem file as UTF-8")
        if self._samples is None and PLACEHOLDER.search(reference):
            raise InputError(f"{quoted(reference)} names a column, which needs a section [samples]")
        wanted = self._folder / (reference[: colons[-1]] if colons else reference)
        with suppress(OSError, ValueError):
            neighbours = sorted(os.listdir(wanted.parent))
            raise InputError(f"in {wanted.parent}: {unknown('file', wanted.name, neighbours)}")
        raise InputError(f"there is no file {str(wanted)!r}")

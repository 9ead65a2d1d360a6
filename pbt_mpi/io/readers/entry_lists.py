"""Files that state no size. The one pass that learns it also keeps the rank's entries."""

from collections.abc import Callable, Collection, Iterable
from typing import Generic, TypeVar

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.readers.stored import (
    CHANGED,
    WHOLE,
    Entries,
    Share,
    StoredMatrix,
    checked_entries,
    joined,
)
from pbt_mpi.io.readers.triangle import sides_of, with_mirror_image

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Header = TypeVar("Header")
# Gives the entries of the wanted matrices with their names, and fills in the headers of all.
Parser = Callable[[Collection[str | None], dict[str, Header]], Iterable[tuple[str, Entries]]]


class EntryList:
    """Its rows and columns are any integer keys.

    `again` parses the file anew, for the few questions that the kept share cannot answer.
    """

    def __init__(self, share: Share, again: Callable[[], Iterable[Entries]]) -> None:
        self._share, self._again = share, again
        self._kept: list[Entries] = []
        self._keys = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        self._count, self._sides, self._triangles = 0, set[str](), set[str]()

    @classmethod
    def of(cls, blocks: Callable[[], Iterable[Entries]], share: Share) -> "EntryList":
        entries = cls(share, blocks)
        for block in blocks():
            entries.add(block)
        return entries

    def add(self, block: Entries) -> None:
        self._count += len(block.values)
        self._triangles |= sides_of(block)
        # A listed zero, too, shows that the writer gave both triangles.
        self._sides |= sides_of(block._replace(values=np.ones(len(block.values), bool)))
        self._kept.append(_dealt(block, self._share))
        for known, keys in zip(self._keys, block, strict=False):
            known.append(np.unique(keys))

    def keys(self) -> tuple[Array, Array]:
        """Those of the rows and those of the columns, sorted."""
        for known in self._keys:
            known[:] = [np.unique(np.concatenate(known))]
        return self._keys[0][0], self._keys[1][0]

    def _blocks(self, share: Share) -> Iterable[Entries]:
        if self._share == share:
            yield from self._kept
            return
        seen = 0
        for block in self._kept if self._share == WHOLE else self._again():
            seen += len(block.values)
            yield _dealt(block, share)
        if seen != self._count:
            raise InputError(CHANGED)

    def has_both_triangles(self) -> bool:
        """Whether some entry is listed along with its mirror image.

        The writer's order of the nodes is unknown, so its triangle need not be one in ours.
        """
        if len(self._sides) < 2:
            return False
        keys = np.union1d(*self.keys())
        below: list[Array] = []
        above: list[Array] = []
        for block in self._blocks(WHOLE):
            rows, columns = np.searchsorted(keys, block.rows), np.searchsorted(keys, block.columns)
            below.append((rows * len(keys) + columns)[rows > columns])
            above.append((columns * len(keys) + rows)[rows < columns])
            # A whole matrix shows itself early, so look whenever the blocks have doubled.
            if len(below).bit_count() == 1 and _overlap(below, above):
                return True
        return _overlap(below, above)

    def square(self, mirror: bool) -> StoredMatrix:
        """With the keys as labels of both rows and columns."""
        keys = np.union1d(*self.keys())
        return self.matrix((len(keys), len(keys)), (keys, keys), mirror)

    def matrix(
        self,
        shape: tuple[int, int],
        labels: tuple[Array | None, Array | None] = (None, None),
        mirror: bool = False,
    ) -> StoredMatrix:
        """A key is looked up in its side's labels. Without those, it counts from 1."""

        def read(rank: int, size: int) -> Entries:
            parts = []
            for block in self._blocks((rank, size)):
                rows, columns = map(_places, block, labels)
                parts.append(checked_entries(shape, rows, columns, block.values))
            return with_mirror_image(joined(parts)) if mirror else joined(parts)

        capacity = self._count * (2 if mirror else 1)
        return StoredMatrix(shape, capacity, read, mirror, labels, triangles=self._triangles)


class NamedLists(Generic[Header]):
    """One pass over a file with several matrices, whose names are in capitals as Nastran's are."""

    def __init__(self, parse: Parser[Header], wanted: Collection[str | None], share: Share) -> None:
        self.headers: dict[str, Header] = {}
        self._parse, self._share = parse, share
        self._lists: dict[str, EntryList] = {}
        for name, block in parse({name and name.upper() for name in wanted}, self.headers):
            self.entries(name).add(block)

    def entries(self, name: str) -> EntryList:
        if name not in self._lists:
            parse = self._parse  # A list that held `self` would keep the other lists alive.
            self._lists[name] = EntryList(
                self._share, lambda: (block for found, block in parse([name], {}) if found == name)
            )
        return self._lists[name]


def _dealt(block: Entries, share: Share) -> Entries:
    """By a hash of the place, so that duplicates are summed in one order on any number of ranks."""
    if share == WHOLE:
        return block
    rank, size = share
    mixed = (block.rows.astype(np.uint64) * _GOLDEN + block.columns.astype(np.uint64)) * _GOLDEN
    own = (mixed >> np.uint64(32)).astype(np.int64) % size == rank
    return Entries(*(array[own] for array in block))


def _overlap(first: list[Array], second: list[Array]) -> bool:
    return bool(np.isin(np.concatenate(first), np.concatenate(second)).any())


def _places(keys: Array, labels: Array | None) -> Array:
    return keys - 1 if labels is None else np.searchsorted(labels, keys)

"""A list that lives in a temporary file, so that a longer drive needs no more memory."""

import functools
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator

from simuli_jax.io.files import filling


class Spool[T]:
    """The last `kept` items that were asked for stay in memory."""

    def __init__(self, items: Iterable[T] = (), kept: int = 48) -> None:
        # The file has no name, so nothing but this process can have written what it unpickles.
        self._file = file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        self._ends = ends = [0]

        def load(index: int) -> T:
            size = ends[index + 1] - ends[index]
            return pickle.loads(os.pread(file.fileno(), size, ends[index]))

        self._load = functools.lru_cache(kept)(load)
        for item in items:
            self.keep(item)

    def keep(self, item: T) -> Callable[[], T]:
        """Appends it, and gives the way to get it back."""
        with filling(f"a temporary file in {tempfile.gettempdir()} (TMPDIR moves it)"):
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        self._ends.append(self._file.tell())
        return functools.partial(self.__getitem__, len(self) - 1)

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: int) -> T:
        return self._load(range(len(self))[index])

    def __iter__(self) -> Iterator[T]:
        return map(self._load, range(len(self)))

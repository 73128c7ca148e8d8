"""The cache on disk of the kernels' machine code.

numba's own looks only at a kernel's file, though the code includes whatever the kernel calls. It
also writes an index apart from the code, so an interrupted or simultaneous write can pair one
kernel's entry with another's code.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
#: From the top. No folder imports from one before it here, nor does any that is not listed. So an
#: edit in these need not recompile the kernels beneath.
UPPER_LAYERS = (
    *("plots", "models", "diagnostics", "datasets", "fields"),
    *("sampling", "model_reader", "distributions"),
)
_LIBRARIES = " ".join(map(version, ("numba", "numpy", "rocket-fft", "scipy")))
# Read now, with the first import: a later edit is not in the code that this process compiles.
_SOURCES = [
    (Path(path.relative_to(_PACKAGE).parts[0]).stem, hashlib.sha256(path.read_bytes()).digest())
    for path in sorted(_PACKAGE.rglob("*.py"))
]


def source_digest(module: str) -> str:
    """A hash of all of the package's source that this module could call."""
    if not module.startswith("pymc_lattice."):
        return _digest(())
    folder = module.split(".")[1]
    above = UPPER_LAYERS.index(folder) if folder in UPPER_LAYERS else len(UPPER_LAYERS)
    return _digest(UPPER_LAYERS[:above])


@cache
def _digest(left_out: tuple[str, ...]) -> str:
    sources = [source for folder, source in _SOURCES if folder not in left_out]
    return hashlib.sha256(b"".join([_LIBRARIES.encode(), *sources])).hexdigest()


class KernelCache(FunctionCache):
    """In numba's usual folder. Raises RuntimeError if there is none that can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The kernel's own file may lie outside the package.
        stamp = f"{source_digest(function.__module__)}{self._impl.locator.get_source_stamp()}"
        self._cache_file = _SealedFiles(Path(self.cache_path, self._impl.filename_base), stamp)


class _SealedFiles:
    """A file for each signature. It opens with one hash of its contents and of their source."""

    def __init__(self, stem: Path, stamp: str) -> None:
        self._stem, self._stamp = stem, stamp.encode()

    def load(self, key: Any) -> Any:
        """The code, or None if it is absent, stale or damaged."""
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:32] == self._seal(stored[32:]):
                own_key, code = pickle.loads(stored[32:])
                return code if own_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        """A full disk only means compiling again."""
        contents, draft = dumps((key, code)), self._stem.with_name(f"{uuid.uuid4().hex}.tmp")
        with suppress(OSError):
            try:
                draft.write_bytes(self._seal(contents) + contents)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(f"{_LIBRARIES}{key}".encode()).hexdigest()[:12]
        return Path(f"{self._stem}.{name}.nbc")

    def _seal(self, contents: bytes) -> bytes:
        return hashlib.sha256(self._stamp + contents).digest()


def _absent_if_unreadable(load: Callable[..., Any], absent: Callable[[], Any]) -> Any:
    @wraps(load)
    def guarded(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except (EOFError, pickle.UnpicklingError):
            return absent()

    return guarded


# PyTensor keeps a model's machine code in numba's own files, and has no hook for reading them.
# This changes only what would have been an error: numba compiles again and replaces the file.
IndexDataCacheFile._load_index = _absent_if_unreadable(IndexDataCacheFile._load_index, dict)
IndexDataCacheFile._load_data = _absent_if_unreadable(IndexDataCacheFile._load_data, lambda: None)

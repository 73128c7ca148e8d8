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
from functools import wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
#: From the top. No folder imports from one before it here, nor does any that is not listed. So an
#: edit in these need not recompile the kernels beneath.
UPPER_LAYERS = (
    *("plots", "models", "diagnostics", "datasets", "fields"),
    *("sampling", "inference", "model_reader", "likelihoods", "distributions"),
)
_LIBRARIES = " ".join(map(version, ("numba", "numpy", "rocket-fft", "scipy")))


class _Source(NamedTuple):
    path: Path
    layer: str
    modified: int
    digest: bytes

    @classmethod
    def read(cls, path: Path) -> "_Source":
        layer, modified = Path(path.relative_to(_PACKAGE).parts[0]).stem, path.stat().st_mtime_ns
        return cls(path, layer, modified, hashlib.sha256(path.read_bytes()).digest())


_SOURCES = [_Source.read(path) for path in sorted(_PACKAGE.rglob("*.py")) if path.is_file()]


def source_digest(module: str) -> str | None:
    """A hash of all of the package's source that this module could call.

    It is None once any of that has changed on disk. Modules are imported on first use, so this
    process may then hold some of each version, and must keep away from the cache.
    """
    package, _, rest = module.partition(".")
    layer = rest.partition(".")[0] if package == _PACKAGE.name else UPPER_LAYERS[0]
    above = UPPER_LAYERS[: UPPER_LAYERS.index(layer)] if layer in UPPER_LAYERS else UPPER_LAYERS
    sources = [source for source in _SOURCES if source.layer not in above]
    with suppress(OSError):
        if all(source.path.stat().st_mtime_ns == source.modified for source in sources):
            digests = [_LIBRARIES.encode(), *(source.digest for source in sources)]
            return hashlib.sha256(b"".join(digests)).hexdigest()
    return None


class KernelCache(FunctionCache):
    """In numba's usual folder. Raises RuntimeError if there is none that can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _SealedFiles(stem, function, self._impl.locator.get_source_stamp())


class _SealedFiles:
    """A file for each signature. It opens with one hash of its contents and of their source."""

    def __init__(self, stem: Path, function: Callable[..., Any], own_stamp: Any) -> None:
        # The kernel's own file may lie outside the package.
        self._stem, self._module, self._own_stamp = stem, function.__module__, own_stamp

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
        if (seal := self._seal(contents)) is None:
            return
        with suppress(OSError):
            try:
                draft.write_bytes(seal + contents)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """For a dispatcher's `recompile`."""
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(f"{_LIBRARIES}{key}".encode()).hexdigest()[:12]
        return Path(f"{self._stem}.{name}.nbc")

    def _seal(self, contents: bytes) -> bytes | None:
        if (source := source_digest(self._module)) is None:
            return None
        return hashlib.sha256(f"{source}{self._own_stamp}".encode() + contents).digest()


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

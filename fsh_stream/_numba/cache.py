"""Where the kernels' machine code is kept, and when it is stale.

numba watches only a kernel's own file, and would keep stale code when a callee's file changes. Here the
key is the text of the kernel's module and of all that it imports,
so the cache also survives a move of the install.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import caching, runtime

_PACKAGE = Path(__file__).parent.parent
# A pattern, because parsing every module would add a tenth of a second to each start.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:.*\\\n)*.*)", re.MULTILINE)
save_errors: list[str] = []  # a run goes on without saving, but `compile` must tell


@cache
def _imported_files(path: Path, package: Path) -> tuple[Path, ...]:
    def candidates() -> Iterator[Path]:
        for origin, listed in _IMPORT.findall(path.read_text(encoding="utf-8")):
            dots = len(origin) - len(origin.lstrip("."))
            start = (path.parents[dots - 1] if dots else package.parent).joinpath(*origin.split("."))
            if dots or origin.partition(".")[0] in ("", package.name):
                yield start
                yield from (start.joinpath(*name.split(".")) for name in re.findall(r"\w[\w.]*", listed))

    stems = [stem for stem in candidates() if package in stem.parents]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return tuple(file for file in files if file.is_file())


@cache
def source_digest(path: Path, package: Path = _PACKAGE) -> str:
    """A hash of a module and of all that it imports from the package, directly or not."""
    found, waiting = {path}, [path]
    while waiting:
        new = set(_imported_files(waiting.pop(), package)) - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(found))).hexdigest()[:16]


class Folders(NamedTuple):
    """Code is looked for in each. New code goes to the last."""

    read_only: tuple[Path, ...]
    writable: Path | None


def _is_writable(folder: Path, mode: int) -> bool:
    try:
        folder.mkdir(mode=mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _temporary_folder() -> Path | None:
    user = os.getuid() if hasattr(os, "getuid") else 0
    try:
        shared = Path(tempfile.gettempdir(), f"fsh-stream-{user}")
        # Cached code is run, so in the shared place it must be our own.
        if _is_writable(shared, 0o700) and shared.lstat().st_uid == user:
            return shared
        return Path(tempfile.mkdtemp(prefix="fsh-stream-"))
    except OSError:  # as in a container with nothing to write to
        return None


@cache
def cache_folders() -> Folders:
    """Up to the first that can be written. Never the install's own, which may be read-only."""
    homes = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME"),
        os.path.expanduser("~/.cache"),
    )
    read_only: list[Path] = []
    for folder in (Path(home, "fsh-stream") for home in homes if home):
        # Others may read it, since an image is often built as one user and run as another.
        if _is_writable(folder, 0o755):
            return Folders(tuple(read_only), folder)
        read_only.append(folder)
    return Folders(tuple(read_only), _temporary_folder())


class _Locator(caching._CacheLocator):
    def __init__(self, path: str) -> None:
        self._digest = source_digest(Path(path))

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_file)

    def get_cache_path(self) -> str:
        return self.path_in(cache_folders().writable or Path(os.devnull))

    def path_in(self, folder: Path) -> str:
        return str(folder / "kernels" / self._digest)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return "0"


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class KernelCache(caching.FunctionCache):
    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any], options: dict[str, bool]) -> None:
        super().__init__(function)
        self._options = tuple(options.items())

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba's key ignores the options, and one function may be compiled both ways."""
        return super()._index_key(sig, codegen), self._options

    def _load_overload(self, sig: Any, target_context: Any) -> Any:
        key, locator = self._index_key(sig, target_context.codegen()), self._impl.locator
        for folder in filter(None, (*cache_folders().read_only, cache_folders().writable)):
            index = caching.IndexDataCacheFile(
                locator.path_in(folder), self._impl.filename_base, locator.get_source_stamp()
            )
            with suppress(OSError):
                if (data := index.load(key)) is not None:
                    return self._impl.rebuild(target_context, data)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            save_errors.append(str(error) if cache_folders().writable else "no folder can be written")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load without first importing all of numba's compiler, which costs a third of a second."""
        try:
            runtime.rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            return super().load_overload(sig, target_context)

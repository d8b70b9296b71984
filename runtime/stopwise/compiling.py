"""numba's decorator, with a cache that is never stale and never in the way.

numba holds a cached function against its own file alone, although the code has its callees and their constants built
in. So here the stamp is a digest of that file and of all the project's files that it imports. A cache that cannot be
read or written only costs the time to compile. This leans on numba's internals, and does without a cache, or without
its undocumented options, in a version where they differ.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (stopwise[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Compiled(partial[Any]):
    """A function that is compiled apart for Python and for compiled callers.

    The code that unpacks Python's arguments takes a third of the compiler's time and memory, and few functions need it.
    """

    make_callee: Callable[[], Any]

    @cached_property
    def callee(self) -> Any:
        return self.make_callee()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.func, name)


typeof_impl.register(_Compiled, lambda function, context: typeof_impl(function.callee, context))


def compiled(allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk and free of the GIL, keeping the function's signature for mypy.

    A function that makes no arrays can do without reference counts, for which threads would contend.
    """
    options |= _if_known(no_cfunc_wrapper=True)
    if not allocates:
        options |= _if_known(_nrt=False)

    def decorate(function: Function) -> Function:
        both = _Compiled(_dispatcher(function, "python", options))
        both.make_callee = partial(_dispatcher, function, "callee", options | _if_known(no_cpython_wrapper=True))
        both.__doc__ = function.__doc__
        return cast(Function, both)

    return decorate


def inlined(function: Function) -> Function:
    """A small compiled function that becomes part of its callers."""
    return compiled(allocates=False, forceinline=True)(function)


def _dispatcher(function: Callable[..., Any], role: str, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        dispatcher._cache = _cache_type()(function, role)
    return dispatcher


def _if_known(**options: bool) -> dict[str, bool]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


@cache
def _cache_type() -> type[Any]:
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    class Cache(FunctionCache):  # type: ignore[misc]
        def __init__(self, function: Callable[..., Any], role: str) -> None:
            super().__init__(function)
            stamp = _digest(Path(function.__code__.co_filename))
            self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}.{role}", stamp)

        def load_overload(self, *arguments: object) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:  # unpickling a damaged file may raise anything
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: object) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    return Cache


@cache
def _digest(file: Path) -> str:
    reached = {file}
    waiting = [file]
    while waiting:
        new = _imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(sorted(path.read_bytes() for path in reached))).hexdigest()


@cache
def _imports(file: Path) -> set[Path]:
    """The project's files that this one imports at its top."""
    candidates = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        package, *parts = module.split(".")
        spec = find_spec(package)
        base = Path(spec.origin or "" if spec else "").parent.joinpath(*parts)
        candidates += [base.with_suffix(".py"), base / "__init__.py"]
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return {path for path in candidates if path.is_file()}

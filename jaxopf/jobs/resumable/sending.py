"""Pack a job, with the user's code in it, for its workers."""

import io
import marshal
import sys
from collections.abc import Callable
from functools import lru_cache, reduce
from types import CodeType
from typing import Any

import cloudpickle

from jaxopf.errors import InputError
from jaxopf.jobs.resumable.imports import pieces
from jaxopf.jobs.resumable.work import Work

_CACHED = type(lru_cache(len))


def packed(work: Work) -> bytes:
    try:
        return _dumps(work)
    except Exception:
        for code in work.codes:
            for title, piece in pieces(code.study, code.methods).items():
                _require_picklable(title, piece)
        raise


def _require_picklable(title: str, piece: object) -> None:
    try:
        _dumps(piece)
    except Exception as error:
        raise InputError(
            f"Cannot send {title} to a Dask worker ({type(error).__name__}: {error}). Make that "
            "object inside the function, or in a module that the workers can import; or run with "
            "no workers."
        ) from None


def _dumps(value: object) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file, which errors must name
            return marshal.loads, (marshal.dumps(value),)
        # A `functools.cache` pickles by name, and no worker can import a plugin's or a script's.
        if isinstance(value, _CACHED) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _is_importable(function: Any) -> bool:
    module = None if function.__module__ == "__main__" else sys.modules.get(function.__module__)
    names = function.__qualname__.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), names, module) is function


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return lru_cache(**parameters)(function)

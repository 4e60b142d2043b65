"""MATLAB's binary `.mat` files, through SciPy in a process of its own.

SciPy's reader is C code that a damaged file can crash, or talk into a huge allocation.
"""

import io
import math
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid.tables import Grid
from jaxopf.io.cases.matlab.arrays import MAX_ELEMENTS, Value
from jaxopf.io.cases.matpower import grid_from_variables
from jaxopf.io.files import read_bytes

_MAX_SECONDS = 30
_MAX_EXTRA_MEMORY_BYTES = 2**30
_MAX_SPARSE_ELEMENTS = 5_000_000
_RESAVE = "Save it again with save('case.mat', 'mpc', '-v7')."


def read_mat(path: Path) -> Grid:
    return grid_from_variables(saved_variables(path), path)


def saved_variables(path: Path) -> dict[str, Value]:
    """Return a `.mat` file's variables, read by a child with limits on time and memory."""
    data = read_bytes(path)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path} is a version 7.3 (HDF5) file, which is not read. {_RESAVE}")
    try:
        reader = subprocess.run(
            [sys.executable, "-m", __name__],
            input=data,
            capture_output=True,
            timeout=_MAX_SECONDS,
            check=True,
            cwd=Path(__file__).parents[3],
        )
    except subprocess.SubprocessError:
        raise InputError(
            f"{path} is damaged, is not a MATLAB file, or unpacks past the size limit. {_RESAVE}"
        ) from None
    # The pickle is our own child's output: dicts, lists, text and arrays.
    variables: dict[str, Value] = pickle.loads(reader.stdout)
    return variables


def _as_matlab_value(value: object) -> Value:
    """Turn what loadmat returns into the values that the `.m` interpreter gives."""
    if hasattr(value, "toarray") and hasattr(value, "shape"):
        # A larger sparse matrix holds user constraints, of which only the presence is noted.
        is_small = math.prod(value.shape) <= _MAX_SPARSE_ELEMENTS
        return value.toarray() if is_small else "a large sparse matrix"
    if not isinstance(value, np.ndarray):
        return []
    if value.size > MAX_ELEMENTS:
        raise MemoryError
    if value.dtype.names:
        return {
            name: _as_matlab_value(value.flat[0][name]) for name in value.dtype.names if value.size
        }
    if value.dtype.kind == "U":
        return "".join(value.flat) if value.size <= 1 else [text.rstrip() for text in value.flat]
    return (
        [_as_matlab_value(item) for item in value.flat]
        if value.dtype == object
        else np.asarray(value)
    )


def _main() -> None:
    """Run as the child: read a `.mat` file from stdin, and pickle its variables to stdout."""
    from scipy.io import loadmat

    with suppress(ImportError, OSError, ValueError):  # Linux only; elsewhere the timeout holds
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + _MAX_EXTRA_MEMORY_BYTES,) * 2)
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))
    converted: dict[str, Value] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and "bus" in (value.dtype.names or ()) and value.size > 1:
            # An array of cases must not pass for its first one.
            converted |= {
                f"{name}({k + 1})": _as_matlab_value(value.flat[k : k + 1])
                for k in range(value.size)
            }
        else:
            converted[name] = _as_matlab_value(value)
    pickle.dump(converted, sys.stdout.buffer)


if __name__ == "__main__":
    _main()

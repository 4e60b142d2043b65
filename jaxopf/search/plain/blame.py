"""Say where in a user's code something went wrong."""

import sysconfig
import traceback
from pathlib import Path

_OURS = str(Path(__file__).parents[2] / "_")[:-1]
_PYTHONS = (sysconfig.get_path("stdlib"), "<frozen")
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def place(frames: traceback.StackSummary) -> str:
    """Name the user's innermost line; or, where a library ran alone, the library's."""
    theirs: list[traceback.FrameSummary] = []
    for frame in reversed(frames):
        if not frame.filename.startswith(_OURS):
            theirs.append(frame)
        elif frame.name == "spend":  # further out is whoever started the job
            break
    users = [frame for frame in theirs if not _is_installed(frame.filename)]
    innermost = next(iter(users or theirs), None)
    return f" ({Path(innermost.filename).name}, line {innermost.lineno})" if innermost else ""


def described(error: BaseException) -> str:
    """Describe an error in one line, with the place in the user's code."""
    text = f"{type(error).__name__}: {error}".splitlines()[0][:300].rstrip(": .")
    frames = traceback.extract_tb(error.__traceback__)
    return text + ("" if isinstance(error, SyntaxError) else place(frames))  # that names its own


def _is_installed(filename: str) -> bool:
    return filename.startswith(_PYTHONS) or not _PACKAGE_FOLDERS.isdisjoint(Path(filename).parts)

"""The tables, figures and controls that a comparison's folder holds beside its runs."""

import tempfile
from pathlib import Path

from jaxopf.io.files import writing

OUTPUTS = ("tables", "figures", "controls")


def set_aside(path: Path) -> None:
    """They are out of date once a run is added, but may have been edited."""
    if stale := [name for name in OUTPUTS if (path / name).exists()]:
        with writing(path):
            earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=path))
            for name in stale:
                (path / name).rename(earlier / name)

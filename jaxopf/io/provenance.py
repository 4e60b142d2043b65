"""What a stored answer says about where it came from."""

import platform
from dataclasses import dataclass

from jaxopf.io.codec import Part
from jaxopf.version import __version__


@dataclass(frozen=True, kw_only=True, eq=False)
class Provenance(Part):
    format: str
    #: Of the format. A file may write it as 1, 1.0 or "1".
    version: object
    case: str
    #: A weighted sum, or the terms of a front.
    minimised: str | list[str]
    #: The study's keys that are not at their defaults.
    study: dict[str, object]
    notes: list[str]
    versions: dict[str, str]
    #: The studies that people see in kW. Every stored number is in MW all the same.
    feeders: list[str] | None = None
    #: The studies whose terms are sums over hours, and not rates.
    over_time: list[str] | None = None

    @property
    def objective(self) -> str:
        return self.minimised if isinstance(self.minimised, str) else ", ".join(self.minimised)


def versions() -> dict[str, str]:
    """Return the versions of jaxopf, its numerical libraries and Python."""
    import jax
    import jaxlib
    import numpy

    libraries = {module.__name__: module.__version__ for module in (jax, jaxlib, numpy)}
    return {"jaxopf": __version__, **libraries, "python": platform.python_version()}

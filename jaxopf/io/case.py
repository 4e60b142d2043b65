"""Resolve whatever a user calls a case into a grid and the settings of its study."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxopf.errors import InputError, UnmodelledWarning, suggest
from jaxopf.grid.tables import Grid
from jaxopf.grid.source import Source
from jaxopf.io import catalog
from jaxopf.io.documents import check_version, read_json, read_toml
from jaxopf.io.matpower import grid_from_struct, read_m
from jaxopf.problem.spec import Spec, given, merged, parsed

_MAX_OVERLAYS = 16


class _Case(NamedTuple):
    name: str
    grid: Grid
    #: The study's keys, not yet validated.
    settings: dict[str, Any]


class _StudyFile(Spec):
    version: int = 1
    case: str
    network: str | None = None


def read_case(case: Any, overrides: Mapping[str, Any]) -> tuple[str, Grid, Spec]:
    """Read a built-in name, a path, a PYPOWER dict or a pandapower net; None overrides nothing."""
    name, grid, settings = _read_any(case)
    for note in grid.unmodelled:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=3)
    return name, grid, parsed(Spec, merged(settings, given(overrides)), "option")


def _read_any(case: Any) -> _Case:
    if isinstance(case, str | os.PathLike):
        return _read(_locate(os.fspath(case), Path()), ())
    if any(cls.__name__ == "pandapowerNet" for cls in type(case).__mro__):
        from jaxopf.io.pandapower import grid_from_net

        grid = grid_from_net(case)
    elif isinstance(case, Mapping):
        grid = grid_from_struct(case, "case", Source("the case dict"))
    else:
        raise InputError(
            "A case is a name, a path, a PYPOWER dict or a pandapower net, "
            f"not {type(case).__name__}."
        )
    return _Case(grid.name, grid, {})


def _locate(name: str, folder: Path, referrer: Path | None = None) -> Path:
    """A built-in name wins. A study may also name a built-in network, so that copies of it work."""
    studies = catalog.built_in_studies()
    if name.lower() in studies:
        return studies[name.lower()]
    places = [folder / os.path.expanduser(name), folder / name.replace("\\", "/")]
    for place in places + ([catalog.FOLDER / name] if referrer else []):
        if name and os.path.exists(place):
            return place
    where = f"{referrer}: " if referrer else ""
    if Path(name).suffix or os.sep in name:
        raise InputError(f"{where}There is no file {places[0]}.")
    raise InputError(
        f"{where}Unknown case '{name}': no built-in study or file has that name. "
        + suggest(name, studies)
    )


def _read(path: Path, overlays: tuple[Path, ...]) -> _Case:
    if path.suffix.lower() != ".toml":
        return _Case(path.stem, _read_grid(path), {})
    if path.resolve() in overlays or len(overlays) >= _MAX_OVERLAYS:
        raise InputError(
            f"{path}: studies build on each other in a circle, or over {_MAX_OVERLAYS} deep."
        )
    own = read_toml(path)
    check_version(own.pop("version", 1), "study", path)
    links: dict[str, Any] = {key: own.pop(key) for key in ("case", "network") if key in own}
    if not all(isinstance(link, str) for link in links.values()) or "case" not in links:
        parsed(_StudyFile, {**own, **links}, str(path))  # raises, naming the key
    below = _read(_locate(links["case"], path.parent, path), (*overlays, path.resolve()))
    grid = (
        _read_grid(_locate(links["network"], path.parent, path))
        if "network" in links
        else below.grid
    )
    if isinstance(own.get("sweep"), dict) and isinstance(own["sweep"].get("scenarios"), str):
        own["sweep"]["scenarios"] = str(path.parent / own["sweep"]["scenarios"])
    settings = merged(below.settings, own)
    parsed(Spec, settings, str(path))
    return _Case(path.stem, grid, settings)


def _read_grid(path: Path) -> Grid:
    match path.suffix.lower():
        case ".m":
            return read_m(path)
        case ".mat":
            from jaxopf.io.mat import read_mat

            return read_mat(path)
        case ".json":
            document = read_json(path)
            if document.get("_class") != "pandapowerNet":
                return grid_from_struct(document, path.stem, Source(str(path)))
            from jaxopf.io.pandapower import grid_from_net, net_from_json

            return grid_from_net(net_from_json(document, path), str(path))
    raise InputError(
        f"{path} is not a kind of case that jaxopf reads. Use a MATPOWER .m or .mat file, "
        "a pandapower .json file, or a .toml study."
    )

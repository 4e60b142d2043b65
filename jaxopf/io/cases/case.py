"""Resolve whatever a user calls a case into a grid and the settings of its study."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxopf.errors import InputError, UnmodelledWarning, suggest
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.io.cases import catalog
from jaxopf.io.cases.matpower import grid_from_struct, read_m
from jaxopf.io.cases.pypower import read_py
from jaxopf.io.documents import check_version, read_json, read_toml
from jaxopf.io.files import head
from jaxopf.study.schema import given, merged, parsed
from jaxopf.study.spec import Spec

_MAX_OVERLAYS = 16
_PSSE2MPC = "convert it with MATPOWER's psse2mpc: psse2mpc('case.raw', 'case.m')."
_CONVERSIONS = {
    (".raw",): f"If it is a PSS/E file, {_PSSE2MPC}",
    (".rawx", ".sav"): f"If it is a PSS/E file, save it as .raw, version 33, and {_PSSE2MPC}",
    (".cdf", ".cf"): "If it is in IEEE Common Data Format, convert it with MATPOWER's cdf2mpc: "
    "cdf2mpc('case.cdf', 'case.m').",
    (".p", ".pkl", ".pickle"): "Opening a pickle can run code. If it is a pandapower net that you "
    "trust, load it with pandapower.from_pickle and save it with pandapower.to_json.",
    (".xlsx", ".xls"): "If it is a pandapower net, load it with pandapower.from_excel and save it "
    "with pandapower.to_json. Other tables must be written as a MATPOWER .m file.",
    (".pwb", ".aux", ".epc", ".pfd", ".dgs"): "Export it from its program as a PSS/E .raw file, "
    f"and {_PSSE2MPC}",
}


class _Case(NamedTuple):
    name: str
    grid: Grid
    #: The study's keys, not yet validated.
    settings: dict[str, object]


class _StudyFile(Spec):
    version: int = 1
    case: str
    network: str | None = None


#: A built-in name, a path, a PYPOWER dict or a pandapower net.
Case = str | os.PathLike[str] | Mapping[str, object]


def read_case(case: object, overrides: Mapping[str, object]) -> tuple[str, Grid, Spec]:
    """Read a built-in name, a path, a PYPOWER dict or a pandapower net; None overrides nothing."""
    name, grid, settings = _read_any(case)
    for note in grid.unmodelled:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=3)
    return name, grid, parsed(Spec, merged(settings, given(overrides)), "option")


def _read_any(case: object) -> _Case:
    if isinstance(case, str | os.PathLike):
        return _read(_locate(os.fspath(case), Path()), ())
    if any(cls.__name__ == "pandapowerNet" for cls in type(case).__mro__):
        from jaxopf.io.cases.pandapower import grid_from_net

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
    named: dict[str, object] = {key: own.pop(key) for key in ("case", "network") if key in own}
    links = {key: link for key, link in named.items() if isinstance(link, str)}
    if links != named or "case" not in links:
        parsed(_StudyFile, {**own, **named}, str(path))  # raises, naming the key
    below = _read(_locate(links["case"], path.parent, path), (*overlays, path.resolve()))
    grid = (
        _read_grid(_locate(links["network"], path.parent, path))
        if "network" in links
        else below.grid
    )
    if isinstance(sweep := own.get("sweep"), dict) and isinstance(sweep.get("scenarios"), str):
        sweep["scenarios"] = str(path.parent / sweep["scenarios"])
    settings = merged(below.settings, own)
    parsed(_StudyFile, settings | named, str(path))
    return _Case(path.stem, grid, settings)


def _read_grid(path: Path) -> Grid:
    return replace(_read_by_suffix(path), path=path.resolve())


def _read_by_suffix(path: Path) -> Grid:
    match path.suffix.lower():
        case ".m":
            return read_m(path)
        case ".py":
            return read_py(path)
        case ".mat":
            from jaxopf.io.cases.mat import read_mat

            return read_mat(path)
        case ".json":
            document = read_json(path)
            if document.get("_class") != "pandapowerNet":
                return grid_from_struct(document, path.stem, Source(str(path)))
            from jaxopf.io.cases.pandapower import grid_from_net, net_from_json

            return grid_from_net(net_from_json(document, path), str(path))
    raise InputError(f"{path} is not a kind of case that jaxopf reads. {_way_to_convert(path)}")


def _way_to_convert(path: Path) -> str:
    # The archives hand out Common Data Format files as .txt or .dat.
    suffix = ".cdf" if b"BUS DATA FOLLOW" in head(path)[:1000].upper() else path.suffix.lower()
    for suffixes, advice in _CONVERSIONS.items():
        if suffix in suffixes:
            return advice
    return (
        "Use a MATPOWER .m or .mat file, a PYPOWER .py file, a pandapower .json file, "
        "or a .toml study."
    )

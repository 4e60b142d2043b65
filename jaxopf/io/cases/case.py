"""Resolve whatever a user calls a case into a grid and the settings of its study."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, UnmodelledWarning, suggest
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.io.cases import catalog
from jaxopf.io.cases.matpower import grid_from_struct, read_m
from jaxopf.io.cases.pypower import read_py
from jaxopf.io.cases.tabular.draft import study_needed
from jaxopf.io.cases.tabular.keys import grid_keys, located
from jaxopf.io.cases.tabular.network import grid_from_tables
from jaxopf.io.documents import check_version, read_json, read_toml
from jaxopf.io.files import beside, head
from jaxopf.io.tables.series.profiles import with_profiles
from jaxopf.io.tables.series.stated import StatedProfiles
from jaxopf.study.keys.schema import given, in_megawatts, merged, parsed
from jaxopf.study.keys.spec import Spec
from jaxopf.study.notes import layer_notes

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
    "with pandapower.to_json. Other tables are read through a study's [grid].",
    (".pwb", ".aux", ".epc", ".pfd", ".dgs"): "Export it from its program as a PSS/E .raw file, "
    f"and {_PSSE2MPC}",
}


class _Tables(NamedTuple):
    """The keys of a `[grid]`, not yet read. A study that builds on this one may change them."""

    keys: dict[str, object]
    label: str


class _Case(NamedTuple):
    """A case as its files give it, before the options are applied."""

    name: str
    grid: Grid | _Tables
    #: The study's keys, not yet validated.
    settings: dict[str, object]
    profiles: StatedProfiles = StatedProfiles()
    #: The keys that each study gave, from the lowest.
    layers: tuple[Mapping[str, object], ...] = ()


class _StudyFile(Spec):
    """The schema of a study file: a study's keys, and those that name its case."""

    version: int = 1
    case: str
    network: str | None = None
    grid: object = None


#: A built-in name, a path, a PYPOWER dict, a pandapower net, or a study's keys with a `grid`.
Case = str | os.PathLike[str] | Mapping[str, object]


def read_case(case: object, overrides: Mapping[str, object]) -> tuple[str, Grid, Spec]:
    """Read a built-in name, a path, a PYPOWER dict or a pandapower net; None overrides nothing."""
    name, grid, spec, _ = read_with_column(case, overrides, None)
    for note in grid.unmodelled:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=3)
    return name, grid, spec


def read_with_column(
    case: object, overrides: Mapping[str, object], column: str | None
) -> tuple[str, Grid, Spec, np.ndarray | None]:
    """Read a case with no warnings, and the shares in a column of its `periods.table`, if any."""
    if case is None and overrides.get("grid") is not None:
        case, overrides = {"grid": overrides["grid"]}, {**overrides, "grid": None}
    name, grid, settings, profiles, layers = _read_any(case)
    profiles, overrides = profiles.under(overrides, Path(), "option")
    options = in_megawatts(Spec, given(overrides), "option", settings)
    if "grid" in options:
        grid = _with_tables(grid, options.pop("grid"), Path(), "option")
    spec = parsed(Spec, merged(settings, options), "option")
    if isinstance(grid, _Tables):
        keys, has_limits = grid_keys(*grid), spec.limits.load_vm_pu is not None
        grid = grid_from_tables(keys, name, grid.label, has_limits)
        has_costs = grid.gencost is not None or any(u.states_cost for u in spec.generator.values())
        if spec.objective is None and not has_costs:
            spec = spec.model_copy(update={"objective": "loss"})
    if not spec.uncertainty and (idle := spec.stated_keys("load_std", "pg_std", "participation")):
        raise InputError(f"{idle[0]} needs an [uncertainty] table, which may be empty.")
    grid, spec, shares = with_profiles(grid, spec, profiles, column)
    grid = replace(grid, unmodelled=(*grid.unmodelled, *layer_notes((*layers, options), spec)))
    return name, grid, spec, shares


def _with_tables(below: Grid | _Tables | None, keys: object, folder: Path, label: str) -> _Tables:
    """Merge the keys of a `[grid]` over those of the study below."""
    if isinstance(below, Grid):
        raise InputError(f"{label}: `grid` takes the place of a case or network. Give only one.")
    return _Tables(merged(below.keys if below else {}, located(keys, folder, label)), label)


def _read_any(case: object) -> _Case:
    """Read a case of any Python type: a name or path, a pandapower net, or a dict."""
    if isinstance(case, str | os.PathLike):
        return _read(_locate(os.fspath(case), Path()), ())
    if any(cls.__name__ == "pandapowerNet" for cls in type(case).__mro__):
        from jaxopf.io.cases.pandapower import grid_from_net

        grid = grid_from_net(case)
    elif isinstance(case, Mapping) and "grid" in case and "baseMVA" not in case:
        profiles, keys = StatedProfiles().under(case, Path(), "the study")
        settings = in_megawatts(Spec, given(keys), "the study")
        tables = _with_tables(None, settings.pop("grid", None), Path(), "the study")
        return _Case("grid", tables, settings, profiles, (settings,))
    elif isinstance(case, Mapping):
        grid = grid_from_struct(case, "case", Source("the case dict"))
    else:
        raise InputError(
            "A case is a name, a path, a PYPOWER dict or a pandapower net, "
            f"not {type(case).__name__}."
        )
    return _Case(grid.name, grid, {})


def _locate(name: str, folder: Path, referrer: Path | None = None) -> Path:
    """Find the file that a case's name or path means.

    A built-in name wins. A study may also name a built-in network, so that copies of it work.
    """
    studies = catalog.built_in_studies()
    if name.lower() in studies:
        return studies[name.lower()]
    path = beside(folder, name)
    for place in [path, catalog.FOLDER / name] if referrer else [path]:
        if name and os.path.exists(place):
            return place
    where = f"{referrer}: " if referrer else ""
    if Path(name).suffix or os.sep in name:
        raise InputError(f"{where}There is no file {path}.")
    raise InputError(
        f"{where}Unknown case '{name}': no built-in study or file has that name. "
        + suggest(name, studies)
    )


def _read(path: Path, overlays: tuple[Path, ...]) -> _Case:
    """Read a case file, or a study file with those that it builds on.

    `overlays` are the studies above this one, to detect a circle.
    """
    if path.suffix.lower() != ".toml":
        return _Case(path.stem, _read_grid(path), {})
    if path.resolve() in overlays or len(overlays) >= _MAX_OVERLAYS:
        raise InputError(
            f"{path}: studies build on each other in a circle, or over {_MAX_OVERLAYS} deep."
        )
    file_keys = read_toml(path)
    check_version(file_keys.pop("version", 1), "study", path)
    named: dict[str, object] = {
        key: file_keys.pop(key) for key in ("case", "network") if key in file_keys
    }
    links = {key: link for key, link in named.items() if isinstance(link, str)}
    tables = file_keys.pop("grid", None)
    if links != named or ("case" not in links and tables is None):
        parsed(_StudyFile, {**file_keys, **named}, str(path))  # raises, naming the key
    grid: Grid | _Tables | None = None
    settings: dict[str, object] = {}
    profiles = StatedProfiles()
    layers: tuple[Mapping[str, object], ...] = ()
    if "case" in links:
        below = _locate(links["case"], path.parent, path)
        _, grid, settings, profiles, layers = _read(below, (*overlays, path.resolve()))
    if "network" in links:
        grid = _read_grid(_locate(links["network"], path.parent, path))
    if tables is not None or grid is None:
        grid = _with_tables(grid, tables, path.parent, str(path))
    for section, key in (("sweep", "scenarios"), ("uncertainty", "table")):
        if isinstance(keys := file_keys.get(section), dict) and isinstance(keys.get(key), str):
            keys[key] = str(beside(path.parent, keys[key]))
    profiles, file_keys = profiles.under(file_keys, path.parent, str(path))
    settings = merged(settings, file_keys := in_megawatts(Spec, file_keys, str(path), settings))
    parsed(_StudyFile, settings | {"case": ""} | named, str(path))
    return _Case(path.stem, grid, settings, profiles, (*layers, file_keys))


def _read_grid(path: Path) -> Grid:
    """Read a network file. If it has only bare tables, the error drafts a study for them."""
    try:
        return replace(_read_by_suffix(path), path=path.resolve())
    except InputError as refusal:
        raise study_needed(path, refusal) from None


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
            if isinstance(document.get("bus"), dict) and "per_unit" in document:
                raise InputError(
                    f"{path} is in PowerModels' JSON, which jaxopf does not read. Write it as a "
                    "MATPOWER .m file, with PowerModels' export_matpower."
                )
            if document.get("_class") != "pandapowerNet":
                return grid_from_struct(document, path.stem, Source(str(path)))
            from jaxopf.io.cases.pandapower import grid_from_net, net_from_json

            return grid_from_net(net_from_json(document, path), str(path))
    raise InputError(f"{path} is not a kind of case that jaxopf reads. {_way_to_convert(path)}")


def _way_to_convert(path: Path) -> str:
    """Advise how to convert a format that is not read, such as PSS/E or IEEE CDF."""
    # The archives hand out Common Data Format files as .txt or .dat.
    suffix = ".cdf" if b"BUS DATA FOLLOW" in head(path)[:1000].upper() else path.suffix.lower()
    for suffixes, advice in _CONVERSIONS.items():
        if suffix in suffixes:
            return advice
    return (
        "Use a MATPOWER .m or .mat file, a PYPOWER .py file, a pandapower .json file, "
        "or a .toml study, whose [grid] reads tables of buses and branches."
    )

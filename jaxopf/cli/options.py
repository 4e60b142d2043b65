"""Options that several commands share. Nothing here imports JAX until a command runs."""

import functools
import inspect
import os
import re
import runpy
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxopf.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxopf.engine.problem import Problem
    from jaxopf.study.definition import StateFunction, Study


# Whole numbers as papers write them: 100000, 1e5, 2.5e4, 10^5, 3x10^4, 100,000.

_POWER = re.compile(r"(?:([\d.]+)\s*[x*\N{MULTIPLICATION SIGN}]\s*)?10\s*(?:\^|\*\*)\s*(\d+)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([, \N{NARROW NO-BREAK SPACE}])\d{3}(\1\d{3})*")
#: Ten, or ten thousand.
_AMBIGUOUS = re.compile(r"\d{1,3}\.\d{3}")
_MOST_DIGITS = 30


def whole(text: str) -> int:
    """Read a whole number as papers write it, such as 1e5 or 100,000, or raise ValueError."""
    text = text.strip()
    if power := _POWER.fullmatch(text):
        text = f"{power[1] or 1}e{power[2]}"
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(text) from None
    is_sane = number.is_finite() and abs(number.adjusted()) < _MOST_DIGITS
    if not is_sane or number != int(number) or _AMBIGUOUS.fullmatch(text):
        raise ValueError(text)
    return int(number)


def parse(given: object) -> int:
    try:
        return whole(str(given))
    except ValueError:
        raise typer.BadParameter(
            f"it takes a whole number, such as 100000 or 1e5; got '{given}'."
        ) from None


def parse_unlisted(given: object) -> int:
    """Parse one whole number with no comma, since a sweep reads 50,100 as two numbers."""
    if "," in str(given):
        raise typer.BadParameter(f"it takes one number here, with no comma; got '{given}'.")
    return parse(given)


def option(help_text: str, metavar: str | None = None, *names: str) -> object:
    return typer.Option(*names, help=help_text, metavar=metavar, show_default=False)


def count(help_text: str, metavar: str = "N", parser: Callable[[object], int] = parse) -> object:
    return typer.Option(help=help_text, metavar=metavar, show_default=False, parser=parser)


#: mealpy pins a NumPy that JAX cannot use, and runs well without the pin.
INSTALL_MEALPY = "pip install --no-deps mealpy opfunu"
ALGORITHMS = (
    "rao1, rao2, rao3, jaya, de, pso, ga, abc, tlbo, gwo, woa, shade, lshade, cmaes, sepcmaes, "
    "or the plugin's. Parameters go in brackets: 'pso(w=0.6)'."
)

Case = Annotated[
    str, typer.Argument(metavar="CASE", help="A built-in name, a case file or a study file.")
]
Cases = Annotated[
    list[str], typer.Argument(metavar="CASE...", help="Built-in names, case files or study files.")
]
Json = Annotated[bool, option("Print one JSON document on stdout.", None, "--json")]
Out = Annotated[Path | None, option("Save the answer in this folder.", "DIR")]
Device = Annotated[str, option("auto (default), cpu, gpu or gpu:N.", "NAME")]
AlgorithmName = Annotated[str | None, option(f"{ALGORITHMS} Default rao3.", "NAME")]
Population = Annotated[
    int | None,
    count("Candidates in each run; default from the study.", parser=parse_unlisted),
]
Generations = Annotated[int | None, count("Default from the study; 0 runs the refiner alone.")]
Evaluations = Annotated[int | None, count("The budget of each run, in place of generations.")]
Workers = Annotated[int | None, count("Start a local Dask cluster.")]
Scheduler = Annotated[str | None, option("Join a Dask cluster.", "ADDRESS")]
Runs = Annotated[int, count("Independent runs; default 1.")]
Seed = Annotated[int, count("Seed of the random streams; default 0.")]
NoRefine = Annotated[bool, option("Stop after the search.", None, "--no-refine")]
Refiner = Annotated[str | None, option("interior-point (default where it fits) or adam.", "NAME")]
RefineSteps = Annotated[int | None, count("Steps of the adam refiner; default 3000.")]
Start = Annotated[
    list[Path] | None, option("Controls to put in the first population; repeatable.", "FILE")
]


def integers(text: str | None, flag: str, other_choice: str = "") -> list[int] | None:
    if text is None:
        return None
    try:
        return [whole(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes whole numbers with commas between them{other_choice}; got '{text}'."
        ) from None


def integers_or_all(text: str | None, flag: str) -> list[int] | str | None:
    return "all" if text and text.lower() == "all" else integers(text, flag, ", or 'all'")


def names(text: str | None) -> list[str] | None:
    """Split at the commas that are not within brackets."""
    return None if text is None else [part.strip() for part in re.split(r",(?![^()]*\))", text)]


def _span(text: str | None, flag: str) -> list[float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{flag} takes LO:HI, such as 0.9:1.1; got '{text}'.") from None
    return [low, high]


class LoadedCase(NamedTuple):
    """A command's problem, and the algorithms that its plugin defines."""

    problem: "Problem"
    #: The plugin's algorithms and optimizers by name.
    algorithms: dict[str, object]

    @property
    def study(self) -> "Study":
        from jaxopf.engine.problem import study_of

        return study_of(self.problem)

    def algorithm(self, name: str | None) -> object:
        name = self.study.spec.search.algorithm if name is None else name
        return self.algorithms.get(name, name)

    def starts(self, paths: list[Path] | None) -> "list[np.ndarray] | None":
        from jaxopf.io.tables.controls import read_controls

        return [read_controls(path, self.study) for path in paths] if paths else None


def refine(no_refine: bool, refiner: str | None) -> bool | str:
    if no_refine and refiner:
        raise InputError("--no-refine and --refiner contradict each other. Give one.")
    return refiner or not no_refine


#: Loads a command's case. It takes the keywords of `problem_from` that no option gives.
Loader = Callable[..., LoadedCase]
#: The options that a command has no use for if it optimizes nothing.
_OF_A_SEARCH = ("objective", "ranking", "draws")


def _load(
    case: Case,
    objective: Annotated[
        str | None, option("A weighted sum, such as 'cost + 100*l_index'.", "SUM")
    ] = None,
    taps: Annotated[
        str | None, option("Branch rows whose ratio is a control.", "ROW,ROW|all")
    ] = None,
    tap_range: Annotated[
        str | None, option("Range of those ratios; default 0.9:1.1.", "LO:HI")
    ] = None,
    tap_step: Annotated[float | None, option("Make taps discrete, counted from 1.0.", "X")] = None,
    compensators: Annotated[str | None, option("Buses with a compensator.", "BUS,BUS")] = None,
    shunt_range: Annotated[str | None, option("Their range in MVAr.", "LO:HI")] = None,
    shunt_step: Annotated[float | None, option("Make compensators discrete.", "MVAR")] = None,
    load_vm: Annotated[str | None, option("Voltage limits of load buses, p.u.", "LO:HI")] = None,
    gen_vm: Annotated[
        str | None, option("Voltage limits of generator buses, p.u.", "LO:HI")
    ] = None,
    out_of_service: Annotated[str | None, option("Branch rows to take out.", "ROW,ROW")] = None,
    secure: Annotated[
        str | None, option("Hold the limits after each of these outages.", "ROW,ROW|all")
    ] = None,
    emergency_rating: Annotated[
        str | None, option("The rating that holds after an outage.", "a|b|c")
    ] = None,
    hold_q_limits: Annotated[
        bool,
        option("Search with generators that give way at Q limits.", None, "--hold-q-limits"),
    ] = False,
    ranking: Annotated[
        str | None, option("penalty (default), feasibility or epsilon.", "NAME")
    ] = None,
    draws: Annotated[
        str | None, option("Rao's random numbers: candidate (default) or shared.", "NAME")
    ] = None,
    plugin: Annotated[
        Path | None,
        option("Python file to run for its terms, constraints, algorithms and optimizers.", "FILE"),
    ] = None,
    device: Device = "auto",
    no_cache: Annotated[
        bool, option("Neither read nor keep compiled programs.", None, "--no-cache")
    ] = False,
    **for_job: Any,
) -> LoadedCase:
    """Load a case with the shared options. Its signature declares them for every command."""
    from jaxopf.jobs.load import problem_from

    if no_cache:
        os.environ["JAXOPF_CACHE"] = "off"
    terms, constraints, algorithms = _run_plugin(plugin) if plugin else ({}, {}, {})
    keys = {
        "objective": objective,
        "taps": {
            "branches": integers_or_all(taps, "--taps"),
            "ratio": _span(tap_range, "--tap-range"),
            "step": tap_step,
        },
        "compensators": {
            "buses": integers(compensators, "--compensators"),
            "range_mvar": _span(shunt_range, "--shunt-range"),
            "step_mvar": shunt_step,
        },
        "limits": {
            "load_vm_pu": _span(load_vm, "--load-vm"),
            "gen_vm_pu": _span(gen_vm, "--gen-vm"),
        },
        "outages": integers(out_of_service, "--out-of-service"),
        "secure": integers_or_all(secure, "--secure"),
        "emergency_rating": emergency_rating and emergency_rating.lower(),
        "hold_q_limits": hold_q_limits or None,
        "search": {"ranking": ranking, "draws": draws},
    }
    return LoadedCase(problem_from(case, keys, terms, constraints, device, **for_job), algorithms)


def _run_plugin(
    path: Path,
) -> tuple[dict[str, "StateFunction"], dict[str, "StateFunction"], dict[str, object]]:
    """Run a plugin file, and return its terms, constraints and algorithms, each by name."""
    from jaxopf.search.plain.adapters import as_optimizer
    from jaxopf.search.plain.blame import described

    if not path.is_file():
        raise InputError(f"There is no plugin file {path}.")
    try:
        defined = runpy.run_path(str(path))
        terms, constraints = (dict(defined.get(key, {})) for key in ("terms", "constraints"))
        algorithms = {algorithm.name: algorithm for algorithm in defined.get("algorithms", ())}
        for name, given in dict(defined.get("optimizers", {})).items():
            algorithms[name] = as_optimizer(given, name)
    except Exception as error:
        lacks_mealpy = isinstance(error, ImportError) and error.name in ("mealpy", "opfunu")
        advice = f" Install it with `{INSTALL_MEALPY}`, which leaves NumPy as JAX needs it."
        message = f"The plugin {path} fails: {described(error)}.{advice if lacks_mealpy else ''}"
        raise InputError(message) from None
    if not (terms or constraints or algorithms):
        raise InputError(
            f"The plugin {path} defines none of terms, constraints, algorithms and optimizers."
        )
    return terms, constraints, algorithms


def takes_problem(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter with CASE and the options that shape the problem.

    A parameter that is a list takes several cases. A `Loader` is for a command that optimizes
    nothing, and has a say in the loading.
    """
    load: Callable[..., LoadedCase] = _load  # Typer has converted each value to its type
    first, *specific = inspect.signature(command).parameters.values()
    hidden = "for_job", *(_OF_A_SEARCH if first.annotation is Loader else ())
    shared = {k: p for k, p in inspect.signature(load).parameters.items() if k not in hidden}

    @functools.wraps(command)
    def with_problem(**given: object) -> None:
        shaping = {name: given.pop(name) for name in shared}
        if isinstance(cases := shaping["case"], list):
            command([load(**shaping | {"case": name_or_path}) for name_or_path in cases], **given)
        elif first.annotation is Loader:
            command(functools.partial(load, **shaping), **given)
        else:
            command(load(**shaping), **given)

    case, *others = shared.values()
    if first.annotation not in (LoadedCase, Loader):
        case = case.replace(annotation=Cases)
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (case, *specific, *others)]
    with_problem.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_problem.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_problem

"""The commands. Each turns options into one call of the API, and prints the answer."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import jaxopf
from jaxopf.cli import options as o
from jaxopf.cli import output
from jaxopf.cli.options import LoadedCase, count, option, takes_problem
from jaxopf.errors import InputError

app = typer.Typer(
    help=(
        "Batch AC optimal power flow. Exit status: 0 done, 1 not "
        "feasible or not converged, 2 bad input."
    ),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

#: The most rows printed of a sweep's tables.
_HOURS_OF_A_DAY = 24
#: The most rows printed of a comparison's tables.
_MOST_ALGORITHMS = 50
#: The most buses whose headroom is printed, as in `flow`.
_MOST_BUSES = 500
_FOR_FRONTS = "rao1, rao2, rao3, jaya, nsga2 or mopso."

Export = Annotated[Path | None, option("Write the solved case as a MATPOWER file.", "FILE.m")]
Relaxation = Annotated[
    str | None, option("For the bound; default sdp up to 200 buses, and soc beyond.", "soc|sdp")
]
EnforceQLimits = Annotated[
    bool, option("A bus past its Q limits gives up its voltage.", None, "--enforce-q-limits")
]


@app.command()
@takes_problem
def solve(
    loaded: LoadedCase,
    algorithm: o.AlgorithmName = None,
    population: o.Population = None,
    generations: o.Generations = None,
    evaluations: o.Evaluations = None,
    runs: o.Runs = 1,
    seed: o.Seed = 0,
    no_refine: o.NoRefine = False,
    refiner: o.Refiner = None,
    refine_steps: o.RefineSteps = None,
    start: o.Start = None,
    bound: Annotated[bool, option("Also prove a lower bound.", None, "--bound")] = False,
    relaxation: Relaxation = None,
    out: o.Out = None,
    export: Export = None,
    as_json: o.Json = False,
) -> None:
    """Optimize a case: search, then refine."""
    output.check_outputs(loaded, out, export)
    result = jaxopf.solve(
        loaded.problem,
        algorithm=loaded.algorithm(algorithm),
        population=population,
        generations=generations,
        evaluations=evaluations,
        runs=runs,
        seed=seed,
        refine=o.refine(no_refine, refiner),
        refine_steps=refine_steps,
        start=loaded.starts(start),
        bound=relaxation or bound,
        progress=True,
    )
    output.finish(result, as_json, output.result_writes(result, out, export))


@app.command()
def flow(
    case: o.Case,
    enforce_q_limits: EnforceQLimits = False,
    rows: Annotated[int, count("The most rows to print of each table; default 500.")] = 500,
    device: o.Device = "auto",
    as_json: o.Json = False,
) -> None:
    """Run one power flow, as MATPOWER's runpf."""
    if rows < 1:
        raise InputError(f"--rows must be 1 or more; got {rows}.")
    solved = jaxopf.power_flow(
        case, enforce_q_limits=enforce_q_limits, device=device, progress=True
    )
    output.finish(solved, as_json, most_rows=rows)


@app.command()
@takes_problem
def check(
    loaded: LoadedCase,
    controls: Annotated[
        Path,
        typer.Argument(
            metavar="CONTROLS", help="Controls or a result as JSON, or a name/value table."
        ),
    ],
    claimed: Annotated[
        str | None, option("The published objective, to be audited: 800.4, 139.55kW.", "VALUE")
    ] = None,
    enforce_q_limits: EnforceQLimits = False,
    out: o.Out = None,
    export: Export = None,
    as_json: o.Json = False,
) -> None:
    """Show the true objective and violations of a solution."""
    output.check_outputs(loaded, out, export, controls)
    result = jaxopf.check(
        loaded.problem, controls, claimed=claimed, enforce_q_limits=enforce_q_limits, progress=True
    )
    output.finish(result, as_json, output.result_writes(result, out, export))


@app.command()
@takes_problem
def bound(loaded: LoadedCase, relaxation: Relaxation = None, as_json: o.Json = False) -> None:
    """Prove a value that no feasible point lies under."""
    output.finish(jaxopf.bound(loaded.problem, relaxation=relaxation), as_json)


@app.command()
@takes_problem
def headroom(
    loader: o.Loader,
    controls: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONTROLS",
            help="The controls to hold, as check takes them; default the case's own setpoints.",
            show_default=False,
        ),
    ] = None,
    generation: Annotated[
        str | None, option("Hosting capacity: add generation at each bus in turn.", "BUS,BUS|all")
    ] = None,
    load: Annotated[str | None, option("Add load at each bus in turn.", "BUS,BUS|all")] = None,
    scale: Annotated[
        bool,
        option("Loadability and the PV curve: multiply all loads and units' P.", None, "--scale"),
    ] = False,
    power_factor: Annotated[
        float | None,
        option("Of what is added; default 1. At a negative one, generation absorbs Q.", "X"),
    ] = None,
    follows: Annotated[
        str | None,
        option("Its profile: a column of periods.table, or a key such as periods.load.", "COLUMN"),
    ] = None,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find hosting capacity, or loadability and the PV curve.

    With the controls held and the slack taking the difference, it finds how much more the grid
    takes before any limit first breaks, in any period.
    """
    from jaxopf.jobs.headrooms.run import column_of

    at_buses = o.integers_or_all(generation, "--generation"), o.integers_or_all(load, "--load")
    if out:
        jaxopf.Headroom._claim(out)
    answer = jaxopf.headroom(
        loader(column=column_of(follows), needs_objective=False).problem,
        controls,
        generation=at_buses[0],
        load=at_buses[1],
        scale=scale,
        power_factor=power_factor,
        follows=follows,
        progress=True,
    )
    output.finish(answer, as_json, [partial(output.save, answer, out)] if out else [], _MOST_BUSES)


@app.command()
@takes_problem
def sweep(
    loaded: LoadedCase,
    out: Annotated[Path, option("The sweep's folder. The same command resumes it.", "DIR")],
    load_scale: Annotated[
        str | None, option("Factors on every P and Q load.", "LO:HI:COUNT")
    ] = None,
    random_loads: Annotated[int | None, count("Seeded samples of per-bus loads.", "COUNT")] = None,
    load_spread: Annotated[
        float | None, option("Each sample is within 1 +- X; default 0.1.", "X")
    ] = None,
    scenarios: Annotated[Path | None, option("A table of loads and availability.", "FILE")] = None,
    outages: Annotated[
        str | None, option("One branch out at a time; 0 is none.", "ROW,ROW|all")
    ] = None,
    objectives: Annotated[str | None, option("Objectives to solve for in turn.", "SUM,SUM")] = None,
    weight: Annotated[
        list[str] | None, option("Weights of one term; repeatable.", "TERM=LO:HI:COUNT")
    ] = None,
    algorithm: Annotated[str | None, option("One or more algorithms.", "NAME,NAME")] = None,
    population: Annotated[str | None, option("One or more population sizes.", "N,N")] = None,
    generations: o.Generations = None,
    runs: Annotated[int | None, count("Runs of each scenario; default 1.")] = None,
    seed: Annotated[int | None, count("Seed of the random streams; default 0.")] = None,
    no_refine: o.NoRefine = False,
    refiner: o.Refiner = None,
    refine_steps: o.RefineSteps = None,
    start: o.Start = None,
    fixed: Annotated[
        Path | None, option("Hold this solution, and count the limits that break.", "CONTROLS")
    ] = None,
    states: Annotated[
        bool, option("Also store voltages, prices, loads, generation and flows.", None, "--states")
    ] = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Solve many scenarios into one resumable table."""
    if any("=" not in item for item in weight or ()):
        raise InputError("--weight takes TERM=LO:HI:COUNT, such as l_index=0:200:5.")
    listed = o.names(algorithm) or loaded.study.spec.sweep.algorithms
    result = jaxopf.sweep(
        loaded.problem,
        out,
        load_scale=load_scale,
        random_loads=random_loads,
        load_spread=load_spread,
        scenarios=scenarios,
        outages=o.integers_or_all(outages, "--outages"),
        objectives=o.names(objectives),
        weights=dict(item.split("=", 1) for item in weight or ()),
        algorithm=[loaded.algorithm(name) for name in listed]
        or (None if fixed else [loaded.algorithm(None)]),
        population=o.integers(population, "--population"),
        generations=generations,
        runs=runs,
        seed=seed,
        refine=o.refine(no_refine, refiner),
        refine_steps=refine_steps,
        start=loaded.starts(start),
        fixed=fixed,
        states=states,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    from jaxopf.answers.sweeps.sweep import rows_of  # slow to import

    tables = {
        "statistics": result.statistics().reset_index(),
        "tests": result.tests,
        "totals": rows_of(result).totals,
        **({"limits": result.limits} if fixed else {}),
    }
    records = {key: table.to_dict("records") for key, table in tables.items()}
    output.finish(result, as_json, (), _HOURS_OF_A_DAY, feasible=result.feasible, **records)


@app.command()
@takes_problem
def compare(
    loaded: list[LoadedCase],
    algorithms: Annotated[
        str, option(f"'all', or some of {o.ALGORITHMS} With --terms: {_FOR_FRONTS}", "NAME,NAME")
    ],
    evaluations: Annotated[int, count("The budget of each run.")],
    out: Annotated[
        Path, option("Folder for runs, tables and figures. The same command resumes it.", "DIR")
    ],
    terms: Annotated[
        str | None, option("Compare the fronts of two to four terms.", "A,B[,C,D]")
    ] = None,
    points: Annotated[int | None, count("The most points on each front; default 100.")] = None,
    runs: Annotated[int, count("Runs of each algorithm on each case; default 30.")] = 30,
    population: o.Population = None,
    seed: o.Seed = 0,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Compare algorithms at one budget, and write a paper's tables and figures."""
    comparison = jaxopf.compare(
        [case.problem for case in loaded],
        [loaded[0].algorithm(name) for name in o.names(algorithms) or ()],
        evaluations=evaluations,
        terms=o.names(terms),
        points=points,
        runs=runs,
        out=out,
        seed=seed,
        population=population,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    print(f"Tables, figures and controls are in {out}: see report.html.", file=sys.stderr)
    from jaxopf.answers.comparisons.comparison import runs_of  # slow to import

    output.finish(comparison, as_json, (), _MOST_ALGORITHMS, **runs_of(comparison).tables)


@app.command()
@takes_problem
def pareto(
    loaded: LoadedCase,
    terms: Annotated[
        str | None, option("Two or three terms; default cost,emission or cost,loss.", "A,B[,C]")
    ] = None,
    points: Annotated[int | None, count("The most points on the front; default 100.")] = None,
    algorithm: Annotated[str | None, option(f"{_FOR_FRONTS} Default rao3.", "NAME")] = None,
    population: o.Population = None,
    generations: o.Generations = None,
    runs: o.Runs = 1,
    seed: o.Seed = 0,
    no_refine: o.NoRefine = False,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find the trade-off between two or three terms."""
    if out:
        jaxopf.Front._claim(out)
    front = jaxopf.pareto(
        loaded.problem,
        o.names(terms),
        points=points,
        algorithm=algorithm,
        population=population,
        generations=generations,
        runs=runs,
        seed=seed,
        refine=not no_refine,
        progress=True,
    )
    images = {}
    if out and not front.table.empty:
        from jaxopf.report import plot, style

        images["front.png"] = style.image(plot.pareto_front(front, style.detached_axes()), "png")
    output.finish(front, as_json, [partial(output.save, front, out, images)] if out else [])


@app.command()
def reproduce(
    out: Annotated[Path, option("Folder for the tables and figures.", "DIR")],
    studies: Annotated[str | None, option("Which of the 11 studies; default all.", "N,N")] = None,
    algorithms: Annotated[str | None, option("Default rao1,rao2,rao3.", "NAME,NAME")] = None,
    runs: Annotated[int, count("Default 30.")] = 30,
    population: o.Population = None,
    generations: o.Generations = None,
    seed: o.Seed = 0,
    device: o.Device = "auto",
    as_json: o.Json = False,
) -> None:
    """Reproduce the studies of Gupta et al. (2021)."""
    from jaxopf.answers.record import content_of
    from jaxopf.answers.reproduction import ALGORITHMS, STUDIES, Reproduction
    from jaxopf.jobs.reproduce import Budget, run_studies
    from jaxopf.report import paper

    Reproduction._claim(out)
    reproduction = run_studies(
        o.integers(studies and studies.replace("paper-", ""), "--studies") or STUDIES,
        o.names(algorithms) or ALGORITHMS,
        Budget(runs, population, generations, seed),
        device,
        progress=True,
    )
    results = content_of(reproduction).tables()["results"]
    write = partial(paper.save, reproduction, out)
    output.finish(reproduction, as_json, [write], most_rows=33, results=results)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that a command wrote.")],
) -> None:
    """Write DIR/report.html."""
    print(jaxopf.write_report(folder))


@app.command()
def cases(as_json: o.Json = False) -> None:
    """List the built-in studies."""
    from jaxopf.answers.tables import by_column
    from jaxopf.grid.kilowatts import is_feeder
    from jaxopf.io.cases import catalog
    from jaxopf.io.cases.case import read_case
    from jaxopf.io.tables.shown_units import Units
    from jaxopf.report.terminal import format_table

    groups: dict[str, list[dict[str, object]]] = {}
    for group, values in catalog.best_known().items():
        for name, value in values.items():
            _, grid, spec = read_case(name, {})
            row = {"name": name, "buses": len(grid.bus), "objective": spec.objective}
            units = Units(is_feeder(grid), over_time=spec.periods is not None)
            unit = units.of_term(str(spec.objective))
            digits = 8 if units.unit(unit) == unit else 7  # as `Units.amount` shows kW
            best = value if as_json else units.text(value, unit, digits)
            row |= {"best_known": best, "description": spec.description}
            groups.setdefault(group, []).append(row)
    if as_json:
        rows = [row | {"group": group} for group, members in groups.items() for row in members]
        output.print_json({"folder": str(catalog.FOLDER), "cases": rows})
        return
    for group, members in groups.items():
        print(f"{group}\n{format_table(by_column(members))}\n")
    print(f"To make your own, copy a file from {catalog.FOLDER}")


@app.command()
def info(as_json: o.Json = False) -> None:
    """Show versions, devices and the cache's folder."""
    from jaxopf.io.provenance import versions
    from jaxopf.runtime.cache import cache_folder
    from jaxopf.runtime.hardware import select

    devices = select("auto").devices
    machine = {
        "devices": sorted(
            {f"{device.platform}:{device.id} ({device.device_kind})" for device in devices}
        ),
        "threads": len(devices),
        "cache": str(cache_folder() or "off"),
    }
    if as_json:
        output.print_json({"versions": versions(), **machine})
    else:
        for label, value in (versions() | machine).items():
            print(f"{label:<8} {', '.join(value) if isinstance(value, list) else value}")

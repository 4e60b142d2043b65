"""How a problem is to be solved, validated before anything compiles."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from jaxopf.errors import InputError, UnmodelledWarning, suggest
from jaxopf.model.model import Model
from jaxopf.optimum.screening import FIRST_SIZE
from jaxopf.optimum.sizes import (
    MAX_DENSE_VALUES,
    chain_values,
    dense_values,
    is_all_sparse,
)
from jaxopf.search import registry
from jaxopf.search.algorithm import Algorithm, UserMethod, step_of
from jaxopf.search.fronts import MAX_POPULATION, ByDominance, FrontMethod
from jaxopf.search.method import Bounds, Method
from jaxopf.search.methods.rao import Rao
from jaxopf.search.plain.adapters import as_optimizer, is_a_librarys, require_suited_to_fronts
from jaxopf.search.plain.blame import described
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study
from jaxopf.study.keys.schema import given, parsed
from jaxopf.study.keys.spec import MAX_GENERATIONS, Search

if TYPE_CHECKING:
    from optax import GradientTransformation

#: Whether to refine, a refiner's name, or an optax optimizer.
Refine: TypeAlias = "bool | str | GradientTransformation"
#: A built-in name, an Algorithm, a function of a task, or another library's optimizer.
AnyAlgorithm: TypeAlias = object

MAX_RUNS = 100_000
#: Runs times generations, all of whose history is kept.
MAX_HISTORY = 50_000_000
#: Population times controls.
MAX_POPULATION_VALUES = 50_000_000
#: The same for a front, whose search hands many generations to the host at once.
MAX_FRONT_VALUES = 4_000_000
#: For an algorithm that factorises a matrix over every two controls.
MAX_DENSE_CONTROLS = 3000

INTERIOR_POINT, ADAM, OPTAX = "interior-point", "adam", "optax"


class _Numbers(Search):
    runs: Annotated[int, Field(ge=1, le=MAX_RUNS)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    refine_steps: Annotated[int, Field(ge=1, le=10_000_000)] = 3000
    evaluations: Annotated[int, Field(ge=1, le=10**12)] | None = None


@dataclass(frozen=True, eq=False)
class Settings:
    """A job's checked choices of algorithm, budget, seed and refiner."""

    algorithm: str | Algorithm | Optimizer
    population: int
    generations: int
    runs: int
    seed: int
    shared_draws: bool
    #: "interior-point", "adam", "optax" for a user's optimizer, or None.
    refiner: str | None
    optimizer: "GradientTransformation | None"
    refine_steps: int
    #: [candidates, controls], which may be empty.
    start: np.ndarray
    #: The one start is only to be judged, as it is.
    fixed: bool = False
    #: If it was given in place of the generations, which are then as many as hold it.
    evaluations: int | None = None
    by_epsilon: bool = False

    @property
    def budget(self) -> int:
        """The number of evaluations in each run."""
        return self.evaluations or self.population * (self.generations + 1)

    @property
    def method(self) -> Method:
        assert not isinstance(self.algorithm, Optimizer)
        if isinstance(self.algorithm, Algorithm):
            return UserMethod(self.algorithm)
        return registry.resolve(self.algorithm, self.shared_draws).method

    @property
    def front_method(self) -> FrontMethod:
        assert isinstance(self.algorithm, str)
        method = registry.resolve(self.algorithm, self.shared_draws).method
        if isinstance(method, FrontMethod):
            return method
        assert isinstance(method, Rao)
        return ByDominance(method)

    def key_data(self, run: int) -> np.ndarray:
        """Return a run's random key.

        A run's random numbers depend on the seed and its number alone.
        """
        return np.random.SeedSequence(self.seed, spawn_key=(run,)).generate_state(2)

    @property
    def algorithm_name(self) -> str:
        return self.algorithm if isinstance(self.algorithm, str) else self.algorithm.name

    @property
    def is_own(self) -> bool:
        """Whether the user wrote the algorithm, which is neither built in nor a library's."""
        if isinstance(self.algorithm, Optimizer):
            return not is_a_librarys(self.algorithm.source)
        return isinstance(self.algorithm, Algorithm)

    def document(self) -> dict[str, object]:
        """Return the settings as an answer stores them."""
        numbers = {key: getattr(self, key) for key in ("population", "generations", "runs", "seed")}
        return {
            "algorithm": self.algorithm_name,
            **numbers,
            **({"evaluations": self.evaluations} if self.evaluations else {}),
            "draws": "shared" if self.shared_draws else "candidate",
            "refine": self.refiner,
            **({"refine_steps": self.refine_steps} if self.refiner in (ADAM, OPTAX) else {}),
            **({"start": self.start.tolist()} if len(self.start) else {}),
            **({"fixed": True} if self.fixed else {}),
        }


def choose_settings(
    study: Study,
    algorithm: AnyAlgorithm = None,
    refine: Refine = True,
    start: ArrayLike | None = None,
    for_front: bool = False,
    **numbers: int | None,
) -> Settings:
    """Fill in what was not given from the study, and check all of it."""
    chosen = parsed(_Numbers, study.spec.search.model_dump() | given(numbers), "option")
    controls = study.structure.n_controls
    algorithm = _algorithm(chosen.algorithm if algorithm is None else algorithm, for_front)
    if isinstance(algorithm, str):
        chosen = _sized_for(
            registry.resolve(algorithm), chosen, numbers.get("population"), controls
        )
    if chosen.evaluations:
        if numbers.get("generations") is not None:
            raise InputError("Give generations or evaluations as the budget, not both.")
        if chosen.evaluations <= chosen.population:
            raise InputError(
                f"{chosen.evaluations:,} evaluations do not go past the first population, of "
                f"{chosen.population:,}. Give more, or a smaller population."
            )
        generations = (chosen.evaluations - 1) // chosen.population
        if generations > (most := min(MAX_GENERATIONS, MAX_HISTORY // chosen.runs)):
            runs = f" and {chosen.runs:,} runs" if most < MAX_GENERATIONS else ""
            raise InputError(
                f"{chosen.evaluations:,} evaluations are over the limit, which with a population "
                f"of {chosen.population:,}{runs} is {(most + 1) * chosen.population:,}."
            )
        chosen = chosen.model_copy(update={"generations": generations})
    if chosen.runs * chosen.generations > MAX_HISTORY:
        raise InputError(f"Runs times generations is over the limit of {MAX_HISTORY:,}.")
    if chosen.population * controls > MAX_POPULATION_VALUES:
        raise InputError(
            f"Population times controls is over the limit of {MAX_POPULATION_VALUES:,}."
        )
    if for_front:
        _check_for_front(algorithm, chosen, controls)
    refiner = _refiner(study, refine)
    if numbers.get("refine_steps") is not None and refiner not in (ADAM, OPTAX):
        message = f"refine_steps does nothing here: only '{ADAM}' and optax optimizers take it."
        warnings.warn(message, UnmodelledWarning, stacklevel=3)
    if isinstance(algorithm, Algorithm):
        _trace_once(algorithm, chosen.population, controls)
    for message in (
        _not_honoured(algorithm, chosen, start is not None) if chosen.generations else ()
    ):
        warnings.warn(message, UnmodelledWarning, stacklevel=3)
    return Settings(
        algorithm=algorithm,
        evaluations=chosen.evaluations,
        by_epsilon=chosen.ranking == "epsilon" and isinstance(algorithm, str),
        population=chosen.population,
        generations=chosen.generations,
        runs=chosen.runs,
        seed=chosen.seed,
        shared_draws=chosen.draws == "shared",
        refiner=refiner,
        optimizer=None if isinstance(refine, bool | np.bool_ | str) else refine,
        refine_steps=chosen.refine_steps,
        start=_start(start, chosen.population, controls),
    )


def _check_for_front(
    algorithm: str | Algorithm | Optimizer, chosen: _Numbers, controls: int
) -> None:
    if isinstance(algorithm, Algorithm):
        raise InputError(
            f"'{algorithm.name}' is a jaxopf.Algorithm, which takes one fitness. For a front, "
            "write a function of a task."
        )
    if isinstance(algorithm, Optimizer):
        require_suited_to_fronts(algorithm)
        return
    if chosen.population > (most := min(MAX_POPULATION, MAX_FRONT_VALUES // max(controls, 1))):
        raise InputError(f"A front needs a population of at most {most}.")
    if chosen.ranking == "epsilon":
        message = "The epsilon ranking does nothing for a front: less violation always comes first."
        warnings.warn(message, UnmodelledWarning, stacklevel=4)


def _algorithm(algorithm: AnyAlgorithm, for_front: bool) -> str | Algorithm | Optimizer:
    if isinstance(algorithm, str):
        registry.require_suited(algorithm, for_front)
        return registry.resolve(algorithm).name
    return algorithm if isinstance(algorithm, Algorithm) else as_optimizer(algorithm)


def _sized_for(
    built_in: registry.BuiltIn, chosen: _Numbers, asked: int | None, controls: int
) -> _Numbers:
    """Choose and check a built-in algorithm's population.

    The population in its name comes first, then the option, its own choice, and the study's.
    """
    name, method, population = built_in
    if population is None and asked is None and chosen.evaluations:
        population = method.preferred_population(controls, chosen.evaluations)
    if population is not None:
        chosen = parsed(_Numbers, chosen.model_dump() | {"population": population}, name)
    if chosen.population < method.smallest_population:
        raise InputError(f"{name} needs a population of {method.smallest_population} or more.")
    if method.is_dense and controls > MAX_DENSE_CONTROLS:
        raise InputError(
            f"{name} is limited to {MAX_DENSE_CONTROLS:,} controls; here are {controls:,}."
        )
    return chosen


def _not_honoured(
    algorithm: str | Algorithm | Optimizer, chosen: _Numbers, has_start: bool
) -> Iterator[str]:
    """Yield a warning for each option that this algorithm ignores."""
    name = algorithm if isinstance(algorithm, str) else algorithm.name
    is_rao = isinstance(algorithm, str) and isinstance(registry.resolve(algorithm).method, Rao)
    if chosen.draws == "shared" and not is_rao:
        yield f"Shared draws do nothing for '{name}': only Rao's algorithms and Jaya take them."
    if chosen.ranking == "epsilon" and not isinstance(algorithm, str):
        yield (
            f"'{name}' gets the feasibility ranking. The epsilon ranking must rank the candidates "
            "that an algorithm keeps anew, which it can only for a built-in one."
        )
    if has_start and isinstance(algorithm, Optimizer):
        yield f"'{name}' draws its own first candidates, so it does not get the start."


def _trace_once(algorithm: Algorithm, population: int, controls: int) -> None:
    """Trace two steps of a user's algorithm, so that a fault shows before anything compiles."""

    def two_steps(x: jax.Array) -> object:
        key, bounds = jax.random.key(0), Bounds(x[0], x[1])

        def step(_: jax.Array, carry: tuple[object, jax.Array]) -> tuple[object, ...]:
            return tuple(step_of(algorithm, x[0, 0])(key, carry[0], carry[1], x[:, 0], bounds))

        return jax.lax.fori_loop(0, 2, step, (algorithm.init(key, x, bounds), x))

    try:
        jax.eval_shape(two_steps, jax.ShapeDtypeStruct((population, controls), jnp.float64))
    except Exception as error:
        raise InputError(
            f"The algorithm '{algorithm.name}' must be JAX functions whose state and candidates "
            f"keep their shapes, but fails: {described(error)}"
        ) from error


def suits_interior_point(model: Model) -> bool:
    """Tell whether the interior-point method fits in memory. Only dense matrices count."""
    topologies = min(model.network.n_topologies, 1 + FIRST_SIZE)
    values = chain_values(model) if is_all_sparse(model) else dense_values(model, topologies)
    return values <= MAX_DENSE_VALUES


def _refiner(study: Study, refine: Refine) -> str | None:
    fits = suits_interior_point(study.model)
    if isinstance(refine, bool | np.bool_):
        return (INTERIOR_POINT if fits else ADAM) if refine else None
    if hasattr(refine, "init") and hasattr(refine, "update"):
        return OPTAX
    if refine not in (INTERIOR_POINT, ADAM):
        raise InputError(
            f"Unknown refiner '{refine}'. {suggest(str(refine), (INTERIOR_POINT, ADAM))}"
        )
    if refine == INTERIOR_POINT and not fits:
        cause = "the L-index, secured outages or functions of your own"
        if is_all_sparse(study.model):
            cause = "so many ramps, stores and devices over so many periods"
        raise InputError(
            f"{study.name} is too large for the interior-point refiner with {cause}. Use '{ADAM}'."
        )
    return str(refine)


def _start(start: ArrayLike | None, population: int, controls: int) -> np.ndarray:
    try:
        rows = np.zeros((0, controls)) if start is None else np.atleast_2d(np.array(start, float))
    except (TypeError, ValueError):
        raise InputError(
            "start must be an array of numbers, shaped [candidates, controls]."
        ) from None
    if rows.shape[1:] != (controls,) or len(rows) > population or not np.isfinite(rows).all():
        raise InputError(
            f"start has shape {rows.shape}; it must be finite, with at most {population} "
            f"candidates (the population) of {controls} controls each."
        )
    return rows

"""What a solve reports about N-1 security."""

from dataclasses import replace

from jaxopf.answers.content import Security
from jaxopf.engine.pipeline import optimize
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import Settings
from jaxopf.model.verdict import Verdict
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study


def security_of(
    study: Study, best: Verdict, settings: Settings, hardware: Hardware
) -> Security | None:
    """Return None for a study that asks for no security."""
    if not study.spec.secure:
        return None
    insecurable: list[int] | None = []
    if not best.feasible:
        insecurable = _insecurable(study, best, settings, hardware) if settings.refiner else None
    outages = study.structure.secured + 1
    return Security(
        outages=outages.tolist(),
        splitting=(study.structure.splitting + 1).tolist(),
        violated=outages[~best.holds[1:]].tolist(),
        insecurable=insecurable,
    )


def _insecurable(study: Study, best: Verdict, settings: Settings, hardware: Hardware) -> list[int]:
    """Return the outages for which refinement finds no secure point even one at a time."""
    rows = study.structure.secured[~(best.holds[0] & best.holds[1:])]  # `best` secures the rest
    if not len(rows):
        return []
    singles = [study.varied(structure=replace(study.structure, secured=row[None])) for row in rows]
    refiner_alone = replace(settings, generations=0, runs=1, start=settings.start[:0])
    outcomes = optimize([Task(single, 0) for single in singles], refiner_alone, hardware)
    return (rows[[not outcome.final.feasible for outcome in outcomes]] + 1).tolist()

"""What a solve reports about N-1 security."""

from dataclasses import replace

from jaxopf.answers.content import Security
from jaxopf.engine.pipeline import optimize
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import Settings
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.screening import filled, has_spare_room
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study

#: So many studies of one outage are first tried in the shape that is compiled already. More repay
#: programs of their own, which are faster.
_FEW_SINGLES = 12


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
    singles = {
        int(row) + 1: study.varied(structure=replace(study.structure, secured=row[None]))
        for row in rows
    }
    if len(singles) <= _FEW_SINGLES and has_spare_room(study.model, hardware):
        count = study.model.network.n_topologies
        alike = {row: replace(s, model=filled(s.model, count)) for row, s in singles.items()}
        singles = {row: singles[row] for row in _unmet(alike, settings, hardware)}
    return _unmet(singles, settings, hardware)


def _unmet(studies: dict[int, Study], settings: Settings, hardware: Hardware) -> list[int]:
    if not studies:
        return []
    refiner_alone = replace(settings, generations=0, runs=1, start=settings.start[:0])
    outcomes = optimize([Task(study, 0) for study in studies.values()], refiner_alone, hardware)
    return [key for key, each in zip(studies, outcomes, strict=True) if not each.final.feasible]

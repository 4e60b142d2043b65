"""Tell studies of one name apart by what differs between them."""

import json
from collections.abc import Iterator, Mapping, Sequence

from jaxopf.answers import describe
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.resumable.matching import deciding_keys, whole_grid_digest
from jaxopf.study.definition import Study

_MOST_KEYS, _MOST_LETTERS = 2, 30


def case_names(studies: Sequence[Study], stored: Manifest | None) -> list[str]:
    """Give each study a name of its own, which says how it differs from its namesakes.

    A study that the folder holds keeps its name there, since its finished runs go by that.
    """
    kept = _stored_names(studies, stored) if stored else {}
    keys = [dict(_leaves(_keys(study))) for study in studies]
    names = []
    for k, study in enumerate(studies):
        group = [at for at, other in enumerate(studies) if other.name == study.name]
        label = _what_differs(keys[k], [keys[at] for at in group])
        if len({len(studies[at].grid.bus) for at in group}) > 1:
            label = ", ".join(filter(None, [f"{len(study.grid.bus)} buses", label]))
        names.append(kept.get(k) or (f"{study.name} ({label})" if label else study.name))
    return [
        f"{name} ({k + 1})" if names.count(name) > 1 and k not in kept else name
        for k, name in enumerate(names)
    ]


def _stored_names(studies: Sequence[Study], stored: Manifest) -> dict[int, str]:
    """Map the place of each study that the folder has already to its name there."""
    whole, kept = stored.specification, dict[int, str]()
    cases = whole.axes["case"]
    assert isinstance(cases, list)
    free = dict(zip(cases, whole.grid.split(), strict=False))
    for k, study in enumerate(studies):
        identity = whole_grid_digest(study.grid), deciding_keys(_keys(study))
        for case, grid in free.items():
            is_named_so = case == study.name or case.startswith(f"{study.name} (")
            if is_named_so and (grid, whole.study.get(case)) == identity:
                kept[k] = case
                del free[case]
                break
    # An older folder numbers its studies. If such a one has changed, the refusal should say how.
    numbered = {k: f"{study.name} ({k + 1})" for k, study in enumerate(studies)}
    return {k: name for k, name in numbered.items() if name in free} | kept


def _keys(study: Study) -> dict[str, object]:
    return describe.provenance(study, "comparison").study


def _leaves(table: Mapping[str, object], above: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{above}{key}.")
        elif key != "description":
            yield above + key, value


def _what_differs(values: Mapping[str, object], group: Sequence[Mapping[str, object]]) -> str:
    """Label a study by the objective and other keys in which it differs from its group.

    Many or long keys go by their tables' names.
    """
    keys = [key for key in values if any(other.get(key) != values[key] for other in group)]
    objective = [str(values[key]) for key in keys if key == "objective"]
    keys = [key for key in keys if key != "objective"]
    stated = [f"{key} = {json.dumps(values[key], ensure_ascii=False)}" for key in keys]
    if len(keys) > _MOST_KEYS or len(", ".join(stated)) > _MOST_LETTERS:
        stated = list(dict.fromkeys(key.partition(".")[0] for key in keys))
    return ", ".join([*objective, *stated])

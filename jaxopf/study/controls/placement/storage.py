"""Placed storage. Its size is its power, and it holds so many hours of that."""

from jaxopf.study.controls.placement.shared import AtBuses
from jaxopf.study.periods.keys import StorageTraits
from jaxopf.study.schema import Positive, Range


class StorageKeys(AtBuses, StorageTraits):
    power_mw: Range | tuple[Range, ...]
    hours: Positive

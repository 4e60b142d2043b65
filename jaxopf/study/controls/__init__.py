"""The kinds of control. Everything else loops over them."""

from jaxopf.study.controls.compensators import Compensators
from jaxopf.study.controls.dispatch import Dispatch
from jaxopf.study.controls.kind import Kind
from jaxopf.study.controls.placed_devices import (
    GeneratorOutput,
    GeneratorPower,
    GeneratorReactive,
    GeneratorSites,
    PlacedStoragePower,
    PlacedStorageReactive,
    SeriesSites,
    SeriesSizes,
    ShifterAngles,
    ShifterSites,
    ShuntOutput,
    ShuntSites,
    ShuntSizes,
    StorageSites,
    StorageSizes,
)
from jaxopf.study.controls.storage import StoragePower, StorageReactive
from jaxopf.study.controls.switches import Switches
from jaxopf.study.controls.taps import Taps
from jaxopf.study.controls.voltages import Voltages

#: In the order of the control vector, which is released: a new kind goes last.
KINDS: tuple[type[Kind], ...] = (
    Dispatch, Voltages, Taps, Compensators,
    GeneratorSites, GeneratorPower, GeneratorReactive,
    ShuntSites, ShuntSizes,
    SeriesSites, SeriesSizes,
    ShifterSites, ShifterAngles,
    Switches,
    StoragePower, StorageReactive,
    GeneratorOutput, ShuntOutput,
    StorageSites, StorageSizes, PlacedStoragePower, PlacedStorageReactive,
)  # fmt: skip

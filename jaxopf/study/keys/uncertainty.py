"""The keys of `[uncertainty]`."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, Strict

from jaxopf.study.keys.schema import Number, Section

MAX_SAMPLES = 100_000_000


def _share(value: object) -> object:
    if isinstance(value, int | float) and value > 1:
        raise ValueError("give a share, such as 0.05 for 5%")
    return value


def _none_if_so_named(value: object) -> object:
    return None if isinstance(value, str) and value == "none" else _share(value)


Deviation = Annotated[Number, Field(ge=0), BeforeValidator(_share)]
_Correlation = Annotated[Number, Field(ge=-1, le=1)]


class UncertaintyKeys(Section):
    load_std: Deviation = 0.0
    load_correlation: _Correlation = 0.0
    renewable_correlation: _Correlation = 0.0
    #: A path or a DataFrame. Once that is read, a label that tells its content.
    table: object = None
    balance: Literal["slack", "pmax"] = "slack"
    samples: Annotated[int, Field(ge=2, le=MAX_SAMPLES)] = 10_000
    sampling: Literal["random", "lhs", "sobol"] = "random"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    risk: Annotated[
        Annotated[Number, Field(gt=0, le=0.5)] | None, BeforeValidator(_none_if_so_named)
    ] = None
    joint: Annotated[bool, Strict()] = False

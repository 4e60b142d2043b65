"""What a compiled GPU program costs, read from its HLO text.

A kernel moves each operand and result once, or just the part that it slices, gathers or updates.
Its operations are counted as written, so a value that XLA works out again for each use counts once.
"""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

COSTS = "launches", "waits", "bytes", "float64"
OUTSIDE, UNNAMED = "outside loops", "a loop of XLA's own"
_WAIT = np.array([0, 1, 0, 0])
_NO_LAUNCH = re.compile("parameter|get-tuple-element|tuple|bitcast|constant|opt-barrier|after-all")
_PART_READ, _PART_WRITTEN = ("slice", "dynamic-slice", "gather"), {"dynamic-update-slice": 1}
_PART_WRITTEN |= {"scatter": 2}  # the operand that holds the update
#: A division or a function is a routine of about ten operations.
_OPERATIONS = dict.fromkeys(["add", "subtract", "multiply", "maximum", "minimum"], 1)
_OPERATIONS |= dict.fromkeys(["divide", "sqrt", "rsqrt", "power", "exponential", "log"], 10)
_OPERATIONS |= dict.fromkeys(["sine", "cosine", "atan2"], 10)


class _Instruction(NamedTuple):
    operation: str
    #: Each array of its result: its type and its shape.
    arrays: list[tuple[str, list[int]]]
    operands: list[str]
    line: str

    @property
    def bytes(self) -> int:
        bits = (int(re.sub(r"\D", "", kind) or 8) * math.prod(dims) for kind, dims in self.arrays)
        return sum(bits) // 8

    @property
    def float64s(self) -> int:
        return sum(math.prod(dims) for kind, dims in self.arrays if kind == "f64")

    def called(self, key: str) -> list[str]:
        return re.findall(r"[\w.\-]+", re.search(rf"{key}=(\{{.*?\}}|[%\w.\-]+)", self.line)[1])


Computation = dict[str, _Instruction]


def _computation(body: str) -> Computation:
    found = {}
    for line in body.splitlines():
        name, shape, operation, operands = re.match(
            r"\s*(?:ROOT )?%?(\S+) = (.*?[\])}]) ([a-z][\w-]*)\((.*?)\)", line
        ).groups()
        arrays = [
            (kind, [int(size) for size in dims.split(",") if size])
            for kind, dims in re.findall(r"(\w+)\[([\d,]*)\]", shape)
        ]
        found[name] = _Instruction(operation, arrays, re.findall(r"%([\w.\-]+)", operands), line)
    return found


def _float64_operations(own: _Instruction, around: Computation) -> int:
    if own.operation in ("reduce", "reduce-window", "scatter"):
        return around[own.operands[-1 if own.operation == "scatter" else 0]].float64s
    if contracted := re.search(r"lhs_contracting_dim\w+\W+(\d+)", own.line):
        return 2 * own.float64s * around[own.operands[0]].arrays[0][1][int(contracted[1])]
    return _OPERATIONS.get(own.operation, 0) * own.float64s


def _fusion_bytes(fusion: _Instruction, inside: Computation) -> int:
    def touched(name: str) -> int:
        """Reading is added, and what is left in place is taken from the result."""
        whole, total = inside[name].bytes, 0
        for user in (each for each in inside.values() if name in each.operands):
            if user.operands[0] == name and user.operation in _PART_WRITTEN:
                return 2 * inside[user.operands[_PART_WRITTEN[user.operation]]].bytes - whole
            if user.operands[0] == name and user.operation in _PART_READ:
                total += user.bytes
            else:
                total += whole
        return min(total, whole)

    parameters = [name for name, each in inside.items() if each.operation == "parameter"]
    return fusion.bytes + sum(map(touched, parameters))


def costs(text: str) -> dict[str, np.ndarray]:
    """Return the `COSTS` of one call outside its named loops, and of one trip of each of those.

    A choice counts as its dearest branch. A trip includes its test, and a loop's last test counts
    with what is around the loop. The host waits for every test, choice and call.
    """
    parts = re.findall(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    computations = {name: _computation(body) for _, name, body in parts}
    found = defaultdict[str, np.ndarray](lambda: np.zeros(len(COSTS), int))

    def total(name: str) -> np.ndarray:
        around = computations[name]
        return np.sum([cost(own, around) for own in around.values()], axis=0)

    def cost(own: _Instruction, around: Computation) -> np.ndarray:
        if own.operation == "while":
            body = total(*own.called("body"))
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', own.line):
                return int(known[1]) * body
            name = (re.findall(r"loop_[0-9a-f]{8}", own.line) or [UNNAMED])[-1]
            test = total(*own.called("condition")) + _WAIT
            found[name] = np.maximum(found[name], body + test)
            return test
        if own.operation == "call":
            return total(*own.called("to_apply"))
        if own.operation == "conditional":
            return np.max(list(map(total, own.called("branch_computations"))), axis=0) + _WAIT
        if _NO_LAUNCH.fullmatch(own.operation):
            return np.zeros(len(COSTS), int)
        if own.operation == "fusion":
            inside = computations[own.called("calls")[0]]
            operations = sum(_float64_operations(each, inside) for each in inside.values())
            return np.array([1, 0, _fusion_bytes(own, inside), operations])
        if own.operation == "custom-call":  # the rest of its result is a library's scratch space
            own = own._replace(arrays=own.arrays[:1])
        moved = own.bytes + sum(around[name].bytes for name in own.operands)
        return np.array([1, 0, moved, _float64_operations(own, around)])

    found[OUTSIDE] = total(next(name for entry, name, _ in parts if entry)) + _WAIT
    return dict(found)

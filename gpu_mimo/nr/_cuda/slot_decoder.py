"""From a slot's equalized symbols to every user's bytes, in the same few launches for all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from ..._backends.cuda.arguments import DIVISOR, address_of, by_value, divisor_words
from ..._backends.cuda.tiling import ceil_div
from ..._core.arrays import move
from ..._core.constants import constant
from ..._core.constellation import spacing
from ..._core.types import Array, Module
from .._coding import _control
from .._coding._control import MOST_SHORT_BITS, Field
from .._coding._plan import CONTROLS, Assignment, Finding, Plan
from .._coding._schedule import KEPT_CODES, Codewords
from .._kernel_settings import MOST_SYMBOLS
from .._standard._multiplexing import SymbolUse
from .._standard._sequences import gold_jumps, scrambling_seed
from . import programs
from .launches import launch
from .ldpc import CudaCodec
from .ldpc_arguments import MOST_USERS, item_of, numbers, packed_item, struct, table_of

_FLOAT32 = np.dtype(np.float32)
_KINDS = ("data", *CONTROLS)
_MOST_CODEWORD_BITS = 1 << 21  # 275 resource blocks with four layers of 1024-QAM have 1,848,000
_UNUSED_SYMBOL = SymbolUse(0, 0, 0, 0, 0)
_CODEWORD = struct(
    spacing="f8",
    over_spacing="f8",
    equalized="u8",
    deviation="u8",
    data="u8",
    control=("u8", len(CONTROLS)),
    first_block="i4",
    slot_blocks=DIVISOR,
    layers=DIVISOR,
    **numbers("pitch symbols order seed"),
    lengths=("i4", len(_KINDS)),
    placeholder_bits=("i4", len(_KINDS)),
    **numbers("has_control punctures"),
    uses=("u2", (MOST_SYMBOLS, len(_UNUSED_SYMBOL))),
)
_FIELD = struct(
    llrs="u8",
    message="u8",
    margin="u8",
    **numbers("length bits period"),
    placeholders="u4",
    generator=("u4", MOST_SHORT_BITS),
)


@lru_cache(maxsize=KEPT_CODES)
def _packed_codeword(plan: Plan) -> bytes:
    """The fields that follow from a plan that is ``for_anyone``."""
    layout = plan.layout
    uses = np.zeros((MOST_SYMBOLS, len(_UNUSED_SYMBOL)), np.uint16)
    if layout is not None:
        uses[: len(layout.symbols)] = layout.symbols
    short = {kind: each.padded_bits for kind, each in plan.fields.items() if each.has_placeholders}
    symbols = plan.share.elements * plan.share.layers
    return packed_item(
        _CODEWORD,
        spacing=spacing(plan.order),
        over_spacing=1 / spacing(plan.order),
        slot_blocks=divisor_words(ceil_div(symbols, programs.THREADS)),
        layers=divisor_words(plan.share.layers),
        symbols=symbols,
        order=plan.order,
        lengths=[plan.coded_bits(kind) for kind in _KINDS],
        placeholder_bits=[short.get(kind, 0) for kind in _KINDS],
        has_control=layout is not None,
        punctures=layout is not None and layout.punctures,
        uses=uses,
    )


@lru_cache(maxsize=64)
def _short_code_fields(field: Field) -> dict[str, Any]:
    generator = _control.generator(field)
    period = generator.shape[1]
    values = 1 << np.arange(period)
    return {
        "bits": field.bits,
        "period": period,
        "placeholders": _control.placeholders(field) @ values,
        "generator": np.pad(generator @ values, (0, MOST_SHORT_BITS - field.bits)),
    }


class CudaSlotDecoder:
    """Only a polar code waits for the device, since the host decodes it."""

    def __init__(
        self, codec: CudaCodec, home: Module, symbols: Sequence[Array], deviations: Sequence[Array]
    ) -> None:
        """Each user's arrays are (slot, symbol). Their slots may lie apart, as parts of rows do."""
        self._codec = codec
        self._backend = codec.backend
        self._home = home
        self._symbols = [move(each, codec.backend.xp) for each in symbols]
        self._deviations = [move(each, codec.backend.xp) for each in deviations]
        self._slots = len(symbols[0])
        self._real = np.finfo(symbols[0].dtype).dtype

    def _demultiplexed(self, plans: Mapping[int, Plan]) -> dict[int, dict[str, Array]]:
        """Each user's LLRs, by kind."""
        cupy = self._backend.xp
        slots = self._slots
        found = {}
        for user, plan in plans.items():
            dtypes = dict.fromkeys(plan.fields, self._real)
            if plan.sent is not None:
                dtypes["data"] = _FLOAT32
            found[user] = {
                kind: cupy.ndarray((slots, plan.coded_bits(kind)), dtype)
                for kind, dtype in dtypes.items()
            }
        symbols = [self._symbols[user] for user in plans]
        ends = [*accumulate(slots * ceil_div(each.shape[1], programs.THREADS) for each in symbols)]
        codewords = table_of(
            _CODEWORD,
            [_packed_codeword(plan.for_anyone) for plan in plans.values()],
            seed=[scrambling_seed(plan.grant.rnti, plan.grant.n_id) for plan in plans.values()],
            data=[address_of(llrs.get("data")) for llrs in found.values()],
            control=[[address_of(llrs.get(kind)) for kind in CONTROLS] for llrs in found.values()],
            first_block=[0, *ends[:-1]],
            equalized=[*map(address_of, symbols)],
            deviation=[address_of(self._deviations[user]) for user in plans],
            pitch=[each.strides[0] // each.itemsize for each in symbols],
        )
        launch(
            self._backend,
            programs.demultiplexing(self._deviations[0].dtype),
            "demultiplex",
            ends[-1],
            programs.THREADS,
            codewords=codewords,
            gold_jumps=constant(cupy, gold_jumps, _MOST_CODEWORD_BITS),
        )
        return found

    def _controls(self, wanted: Sequence[tuple[Array, Field]]) -> list[tuple[Array, Array]]:
        """The message and the margin of each field's LLRs."""
        cupy = self._backend.xp
        slots = self._slots
        found: dict[int, tuple[Array, Array]] = {}
        fields = np.zeros(programs.MOST_FIELDS, _FIELD)
        for index, (llrs, field) in enumerate(wanted):
            if field.bits > MOST_SHORT_BITS:
                continue
            message = cupy.empty((slots, field.bits), np.uint8)
            margin = cupy.empty((slots,), np.float64)
            fields[len(found)] = item_of(
                _FIELD,
                **_short_code_fields(field),
                llrs=address_of(llrs),
                message=address_of(message),
                margin=address_of(margin),
                length=llrs.shape[1],
            )
            found[index] = message, margin
        if found:
            launch(
                self._backend,
                programs.control(self._real),
                "decode_control",
                len(found) * slots,
                programs.THREADS,
                fields=by_value(fields),
                slots=np.int32(slots),
            )
        return [
            found.get(index) or _control.decode(move(llrs, np), field)
            for index, (llrs, field) in enumerate(wanted)
        ]

    def __call__(self, assignments: Mapping[int, Assignment]) -> dict[int, Finding]:
        pairs = [*assignments.items()]
        found = {}
        for first in range(0, len(pairs), MOST_USERS):
            found.update(self._together(dict(pairs[first : first + MOST_USERS])))
        return found

    def _together(self, assignments: Mapping[int, Assignment]) -> dict[int, Finding]:
        cupy = self._backend.xp
        llrs = self._demultiplexed({user: each.plan for user, each in assignments.items()})
        codewords = {
            user: Codewords(schedule, llrs[user]["data"], earlier and earlier.moved(cupy))
            for user, (_, schedule, earlier) in assignments.items()
            if schedule is not None
        }
        found = {user: Finding(None, {}) for user in assignments}
        if codewords:
            decoded = self._codec.decode_together([*codewords.values()], self._home)
            found.update(zip(codewords, (Finding(each, {}) for each in decoded), strict=True))
        wanted = {
            (user, kind): (llrs[user][kind], field)
            for user, assignment in assignments.items()
            for kind, field in assignment.plan.fields.items()
        }
        for (user, kind), control in zip(wanted, self._controls([*wanted.values()]), strict=True):
            found[user].controls[kind] = (llrs[user][kind], *control)
        return found

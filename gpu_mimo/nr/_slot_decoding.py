"""From a slot's grants to each user's transport block and control information."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends.placement import Request
from .._core.arrays import Origin, module_of, move, ready
from .._core.backend import Backend
from .._core.constants import constant
from .._core.constellation import Constellation
from .._core.estimates import Estimates, demap
from .._core.types import Array, Module, Shape
from . import _transport_batches
from ._backends import kernels_for
from ._coding import _control
from ._coding._demultiplexing import descrambled
from ._coding._plan import Assignment, Finding, FirstTry, Plan, Share, plan_of, rate_of
from ._coding._schedule import Codewords, Coverage, Decoded, Progress, schedule_of
from ._cuda.ldpc import CudaCodec
from ._cuda.slot_decoder import CudaSlotDecoder
from ._native.ldpc import NativeCodec
from ._standard._config import HALF_PI_BPSK
from ._standard._grant import Grant
from ._transport import TransportCode
from ._transport_block import (
    Control,
    History,
    TransportBlock,
    borrowed,
    check_same_block,
    history_of,
    likelier,
)

SlotDecoder = Callable[[Mapping[int, Assignment]], dict[int, Finding]]
"""By user. A GPU's is in ``_cuda``."""


def code_of(plan: Plan, request: Request) -> TransportCode:
    if plan.sent is None:
        raise ValueError("a grant of size=0 has no data, and so no code")
    return TransportCode(
        plan.sent.segments.size,
        plan.rate,
        plan.sent.coded_bits,
        plan.share.modulation,
        plan.share.layers,
        plan.grant.rv,
        limited_buffer=plan.grant.limited_buffer,
        **request._asdict(),
    )


def one_for_each(name: str, values: Any, kind: type, users: int) -> list[Any]:
    given = list(values) if np.iterable(values) else [values]
    if len(given) != users or not all(isinstance(each, kind | None) for each in given):
        raise ValueError(
            f"{name} must be a list of one nr.{kind.__name__} or None for each of the {users} "
            f"users, not {values!r}"
        )
    return given


def _joined(parts: Sequence[Array]) -> Array:
    parts = [move(part, np) for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _decode_data(
    backend: Backend, data: Mapping[int, Array], assignments: Mapping[int, Assignment]
) -> dict[int, Decoded]:
    """From descrambled LLRs. Users with one code are one batch, so that they fill the vectors."""
    alike: dict[Any, list[int]] = {}
    for user in data:
        alike.setdefault(assignments[user].schedule, []).append(user)
    batches = []
    for schedule, users in alike.items():
        histories = [progress for user in users if (progress := assignments[user].earlier)]
        earlier = Progress(*map(_joined, zip(*histories, strict=True))) if histories else None
        batches.append(Codewords(schedule, _joined([data[user] for user in users]), earlier))

    found = {}
    decoded = _transport_batches.decode_on_host(backend, batches)
    for users, batch in zip(alike.values(), decoded, strict=True):
        if len(users) == 1:
            found[users[0]] = batch
            continue
        by_user = zip(*(np.split(field, len(users)) for field in batch), strict=True)
        found.update(zip(users, map(Decoded._make, by_user), strict=True))
    return found


def decode_llrs(
    backend: Backend,
    llrs: Mapping[int, Array],
    assignments: Mapping[int, Assignment],
    descrambled_data: Mapping[int, Array] | None = None,
) -> dict[int, Finding]:
    """A ``SlotDecoder`` on the host, given ``llrs (slot, bit)`` as they were sent.

    Users who have no control information may instead be among the ``descrambled_data``.
    """
    data = dict(descrambled_data or {})
    controls: dict[int, dict[str, Any]] = {user: {} for user in assignments}
    for user, scrambled in llrs.items():
        plan, schedule, _ = assignments[user]
        for kind, field in plan.fields.items():
            own = descrambled(plan, kind, scrambled)
            controls[user][kind] = (own, *_control.decode(own, field))
        if schedule is not None:
            data[user] = descrambled(plan, "data", scrambled)
    decoded = _decode_data(backend, data, assignments)
    return {user: Finding(decoded.get(user), controls[user]) for user in assignments}


def _quarter_turns(count: int, dtype: np.dtype[Any]) -> Array:
    """What takes successive symbols of pi/2-BPSK to plain BPSK."""
    return np.resize(np.array([1, -1j], dtype), count)


def demapped(
    backend: Backend,
    home: Module,
    estimates: Estimates,
    modulation: str,
    dtype: np.dtype[Any],
    scale: float = 1.0,
) -> Array:
    """As ``demap``, for rows that each begin with an even symbol of their codeword."""
    if modulation == HALF_PI_BPSK:
        symbols = estimates.symbols
        turns = constant(module_of(symbols), _quarter_turns, symbols.shape[1], symbols.dtype)
        estimates = estimates._replace(symbols=symbols * turns)
        modulation = "bpsk"
    return demap(backend, home, estimates, Constellation.of(modulation), dtype, scale)


def _llrs(backend: Backend, share: Share, symbols: Array, deviation: Array) -> Array:
    """(slot, bit) on the host. Rows of about a resource block's symbols let threads share them."""
    xp = module_of(symbols)
    shape = (len(symbols) * share.blocks, symbols.shape[1] // share.blocks)
    lost = constant(xp, np.zeros, shape[0], bool)
    estimates = Estimates(
        ready(symbols).reshape(shape), lost, ready(deviation).reshape(shape), True
    )
    llrs = demapped(backend, xp, estimates, share.modulation, symbols.real.dtype)
    return move(llrs, np).reshape(len(symbols), symbols.shape[1] * llrs.shape[-1])


def _decode_symbols(
    backend: Backend,
    symbols: Sequence[Array],
    deviations: Sequence[Array],
    assignments: Mapping[int, Assignment],
) -> dict[int, Finding]:
    """A ``SlotDecoder`` on the host. Its kernels demap and descramble plain codewords in one."""
    codec = kernels_for(backend).codec()
    plans = {user: assignment.plan for user, assignment in assignments.items()}
    data = {}
    if isinstance(codec, NativeCodec) and len(symbols[0]):
        plain = [user for user, plan in plans.items() if plan.layout is None and plan.order > 1]
        if plain:
            found = codec.descrambled_llrs(
                [plans.pop(user) for user in plain],
                [move(symbols[user], np) for user in plain],
                [move(deviations[user], np) for user in plain],
            )
            data = dict(zip(plain, found, strict=True))
    llrs = {
        user: _llrs(backend, plan.share, symbols[user], deviations[user])
        for user, plan in plans.items()
    }
    return decode_llrs(backend, llrs, assignments, data)


def decoder_of(
    backend: Backend,
    origin: Origin,
    symbols: Sequence[Array],
    deviations: Sequence[Array],
) -> SlotDecoder:
    """From each user's equalized ``(slot, symbol)``, in the codeword's order."""
    codec = kernels_for(backend).codec()
    if isinstance(codec, CudaCodec) and len(symbols[0]):
        return CudaSlotDecoder(codec, origin.xp, symbols, deviations)
    return partial(_decode_symbols, backend, symbols, deviations)


def _assignment(plan: Plan, earlier: History | None, iterations: int) -> Assignment:
    if plan.sent is None:
        return Assignment(plan, None, None)
    check_same_block(earlier, plan.sent.segments)
    coverage = earlier.coverage if earlier else Coverage()
    schedule = schedule_of(plan.sent, coverage, iterations, 1.0)  # a slot's LLRs are true
    return Assignment(plan, schedule, earlier and earlier.progress)


def _block(assignment: Assignment, found: Finding, batch: Shape, origin: Origin) -> TransportBlock:
    def give(values: Array) -> Array:
        return origin.give(values.reshape(batch + values.shape[1:]))

    controls = {kind: Control(*map(give, fields)) for kind, fields in found.controls.items()}
    plan, schedule, _ = assignment
    decoded = found.decoded
    if decoded is None or schedule is None:
        xp = origin.xp
        ok = origin.give(xp.zeros(batch, bool))
        return TransportBlock(
            ok, origin.give(xp.zeros((*batch, 0), np.uint8)), None, False, controls
        )
    return TransportBlock(
        give(decoded.ok),
        give(decoded.payload),
        History.of(schedule, plan.rate, decoded.progress),
        is_resident=origin.device is None and module_of(decoded.soft) is not np,
        controls=controls,
    )


def _as_new_data(plan: Plan) -> Plan | None:
    """The plan of a retransmission's grant by itself, if that is of another transport block."""
    if plan.sent is None or rate_of(plan.grant, plan.share) is None:
        return None
    alone = plan_of(plan.grant, plan.share)
    return None if alone.sent is None or alone.sent.segments == plan.sent.segments else alone


def decode(
    decoder: SlotDecoder,
    origin: Origin,
    batch: Shape,
    shares: Sequence[Share],
    grants: Any,
    previous: Any,
    iterations: int,
) -> tuple[TransportBlock | None, ...]:
    users = len(shares)
    grants = one_for_each("grants", grants, Grant, users)
    previous = [None] * users if previous is None else previous
    previous = one_for_each("previous", previous, TransportBlock, users)
    assignments = {}
    histories = []
    for user, grant in enumerate(grants):
        if grant is not None:
            earlier = history_of(previous[user], batch)
            histories.append(earlier)
            first_try = earlier and FirstTry(earlier.segments.size, earlier.rate)
            plan = plan_of(grant, shares[user], first_try)
            assignments[user] = _assignment(plan, earlier, iterations)
    with borrowed(histories):
        found = decoder(assignments) if assignments else {}

    def as_new_data(user: int, plan: Plan) -> TransportBlock:
        assignment = _assignment(plan, None, iterations)
        return _block(assignment, decoder({user: assignment})[user], batch, origin)

    blocks = {}
    for user, assignment in assignments.items():
        blocks[user] = _block(assignment, found[user], batch, origin)
        if assignment.earlier and (other := _as_new_data(assignment.plan)):
            blocks[user] = likelier(blocks[user], partial(as_new_data, user, other))
    return tuple(blocks.get(user) for user in range(users))

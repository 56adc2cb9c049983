"""From a slot's grants to each user's transport block and control information."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends.placement import Request
from .._core.arrays import Origin, module_of, move
from .._core.backend import Backend
from .._core.types import Array, Shape
from . import _transport_batches
from ._coding import _control
from ._coding._demultiplexing import descrambled
from ._coding._plan import Assignment, Finding, FirstTry, Plan, Share, plan_of, rate_of
from ._coding._schedule import Coverage, Decoded, Progress, Schedule, schedule_of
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


def decode_on_host(
    backend: Backend, llrs: Sequence[Array], assignments: Mapping[int, Assignment]
) -> dict[int, Finding]:
    """A ``SlotDecoder``, given each user's ``llrs (slot, bit)`` as they were sent."""
    found = {}
    alike: dict[Schedule, list[int]] = {}
    for user, (plan, schedule, _) in assignments.items():
        found[user] = Finding(None, {})
        for kind, field in plan.fields.items():
            own = descrambled(plan, kind, llrs[user])
            found[user].controls[kind] = (own, *_control.decode(own, field))
        if schedule is not None:
            alike.setdefault(schedule, []).append(user)

    # Users with one code go through the decoder together, so that they fill it.
    for schedule, users in alike.items():
        data = _joined([descrambled(assignments[user].plan, "data", llrs[user]) for user in users])
        histories = [progress for user in users if (progress := assignments[user].earlier)]
        earlier = Progress(*map(_joined, zip(*histories, strict=True))) if histories else None
        decoded = _transport_batches.decode(backend, np, schedule, data, earlier)
        slots = len(llrs[0])
        for index, user in enumerate(users):
            own_part = Decoded(*(field[index * slots :][:slots] for field in decoded))
            found[user] = found[user]._replace(decoded=own_part)
    return found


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

"""Writes uplink transport blocks as MAC-NR frames, for Wireshark's mac-nr-framed."""

from __future__ import annotations

import struct

_NANOSECOND_MAGIC = 0xA1B23C4D
_LONGEST_FRAME = 262144
_EXPORTED_PDU = 252  # the link type whose frames name their own dissector
_DISSECTOR_TAG = 12
_DISSECTOR = b"mac-nr-framed".ljust(16, b"\0")
_END_OF_TAGS = bytes(4)

# The context that precedes each block, as Wireshark's packet-mac-nr.h defines it.
_TDD = 2
_UPLINK = 0
_C_RNTI = 3
_PAYLOAD_TAG = 1
_RNTI_TAG = 2
_UE_TAG = 3
_HARQ_TAG = 6
_FRAME_AND_SLOT_TAG = 7

FILE_HEADER = struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _LONGEST_FRAME, _EXPORTED_PDU)


def packet(payload: bytes, *, seconds: float, rnti: int, frame: int, slot: int, harq: int) -> bytes:
    """The RNTI is the user's identity too, by which Wireshark keeps the upper layers apart."""
    body = b"".join(
        [
            struct.pack(">HH", _DISSECTOR_TAG, len(_DISSECTOR)),
            _DISSECTOR,
            _END_OF_TAGS,
            bytes([_TDD, _UPLINK, _C_RNTI]),
            struct.pack(">BH", _RNTI_TAG, rnti),
            struct.pack(">BH", _UE_TAG, rnti),
            struct.pack(">BB", _HARQ_TAG, harq),
            struct.pack(">BHH", _FRAME_AND_SLOT_TAG, frame, slot),
            bytes([_PAYLOAD_TAG]),
            payload,
        ]
    )
    whole, nanoseconds = divmod(round(max(seconds, 0) * 1e9), 10**9)
    return struct.pack("<IIII", whole, nanoseconds, len(body), len(body)) + body

"""A transmitter of control information on the data channel, written from TS 38.212.

Only the elements' places are the product's own, which MATLAB's vectors check.
"""

from typing import NamedTuple

import numpy as np

from gpu_mimo import nr
from gpu_mimo._backends.placement import Request
from gpu_mimo.nr._coding._demultiplexing import bit_places
from gpu_mimo.nr._coding._plan import plan_of, shares_of
from gpu_mimo.nr._slot_decoding import code_of

ONE = 2
"""The placeholder x."""
REPEAT = 3
"""The placeholder y."""
# Table 5.3.3.3-1 by rows, each with the first message bit the highest.
BASIS = """
    11000000001 11100000011 10010010111 10110000101 11110001001 11001011101 10101010111 10011001101
    11011001011 10111010011 10100111011 11100110101 10010101111 11010101011 10001101001 11001111011
    11101110010 10011100100 11011111000 10000110000 10100010001 11010000011 10001001101 11101000111
    11111011110 11000111001 10110100110 11110101110 10101110100 10111111100 11111111111 10000000000
"""


def short_code(message, order):
    """One period."""
    if len(message) > 2:
        basis = np.array([[*map(int, row)] for row in BASIS.split()])
        return basis[:, : len(message)] @ message % 2
    if len(message) == 1:
        return [message[0], REPEAT, *[ONE] * 8][:order]
    three = [*message, message[0] ^ message[1]]
    if order == 1:
        return three
    return np.ravel([[*pair, *[ONE] * (order - 2)] for pair in np.reshape(2 * three, (3, 2))])


def polar_code(message, length):
    """By Sionna, which takes one code block of over 19 bits."""
    import torch
    from sionna.phy.fec.polar import Polar5GEncoder

    blocks = 2 if (len(message) >= 360 and length >= 1088) or len(message) >= 1013 else 1
    parts = np.pad(message, (len(message) % blocks, 0)).reshape(blocks, -1)
    encoder = Polar5GEncoder(parts.shape[1], length // blocks, channel_type="uplink")
    coded = encoder(torch.tensor(parts, dtype=torch.float32)).numpy().ravel()
    return np.pad(coded, (0, length % blocks))


class Sent(NamedTuple):
    scrambled: np.ndarray
    payload: np.ndarray | None
    messages: dict


def with_control(rng, receiver, user, grant):
    """A random payload, and random messages."""
    blocks = receiver.data_mask.shape[1] // 12
    plan = plan_of(grant, shares_of(receiver._link.codewords, blocks, receiver._pattern)[user])
    bits = np.zeros(plan.share.elements * plan.element_bits, np.uint8)
    payload = None
    if grant.size != 0:
        code = code_of(plan, Request("numpy"))
        payload = rng.integers(0, 256, code.size // 8, np.uint8)
        bits[bit_places(plan, "data") if grant.uci else ...] = code.encode(payload)
    messages = {}
    for kind in "csi1", "csi2", "ack":
        if not (count := getattr(grant.uci, f"{kind}_bits", 0)):
            continue
        messages[kind] = message = rng.integers(0, 2, count)
        is_alone = grant.size == 0 and grant.uci.csi1_bits and not grant.uci.csi2_bits
        if kind == "ack" and count == 1 and is_alone:
            message = np.append(message, 0)
        places = bit_places(plan, kind)
        if count > 11:
            bits[places] = polar_code(message, len(places))
        else:
            bits[places] = np.resize(short_code(message, plan.order), len(places))
    scrambled = bits ^ nr.scrambling_sequence(grant.rnti, grant.n_id, len(bits))
    scrambled[bits == ONE] = 1
    scrambled[bits == REPEAT] = scrambled[np.flatnonzero(bits == REPEAT) - 1]
    return Sent(scrambled, payload, messages)

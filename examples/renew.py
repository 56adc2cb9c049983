"""Decode an over-the-air capture: 8 antennas, 2 users, QPSK in an 802.11-like frame.

The recording is from the RENEW project, github.com/renew-wireless/RENEWLab.
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

import gpu_mimo as gm

START = 73
USERS = 2
SYMBOLS = 46
BINS = np.r_[-26:0, 1:27]
LONG_TRAINING = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"  # IEEE 802.11, by bin
PILOT_POSITIONS = np.searchsorted(BINS, [7, 21, -21, -7])
PILOTS = np.array([[1], [1], [-1], [1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="renew_ota_8x2_qpsk.mat")
    parser.add_argument("--backend", default="auto")
    args = parser.parse_args()
    try:
        samples = loadmat(args.path)["rx_vec_old_data"][:, START:]
    except (OSError, KeyError, ValueError, MatReadError) as error:
        raise SystemExit(f"cannot read {args.path} as a RENEW capture: {error}") from None

    # Each user in turn sends 32 samples of prefix, then the training symbol twice.
    turns = samples[:, : USERS * 160].reshape(-1, USERS, 160)[..., 32:]
    heard = gm.ofdm.demodulate(turns.reshape(len(samples), -1), 64, bins=BINS)
    training = np.array([1 if sign == "+" else -1 for sign in LONG_TRAINING])
    speaker = np.repeat(np.eye(USERS), 2, axis=0)
    channel = gm.ofdm.estimate_channel(heard, training[:, None] * speaker[:, None, :])

    payload = samples[:, USERS * 160 :][:, : SYMBOLS * 80]
    received = gm.ofdm.demodulate(payload, 64, prefix=16, bins=BINS)
    detector = gm.Detector("zf", backend=args.backend)
    symbols = detector.detect(channel, received).symbols
    steady = gm.ofdm.remove_common_phase(symbols, PILOTS, PILOT_POSITIONS)

    print(f"{SYMBOLS} symbols of {len(BINS)} subcarriers on {detector.backend}")
    for name, values in ("as detected", symbols), ("common phase removed", steady):
        evm = np.sqrt(np.mean(abs(values[:, PILOT_POSITIONS] - PILOTS) ** 2, axis=(0, 1)))
        print(f"pilot EVM, {name}: " + ", ".join(f"{each:.0%}" for each in evm))


if __name__ == "__main__":
    main()

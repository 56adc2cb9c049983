"""Decode the uplink trace of the Agora base station: 32 antennas, 4 users, 16-QAM.

The recording is from the RENEW project, github.com/Agora-wireless/Agora.
"""

from __future__ import annotations

import argparse
from typing import Any

import h5py
import numpy as np

import gpu_mimo as gm

FFT_SIZE = 512
BINS = np.arange(-152, 152)
DATA_SYMBOL = 2
ACTIVE_USERS = [[0, 1], [1, 2], [2, 3], [0, 3], [0, 1]]  # in the five frames that hold data


def from_iq(values: Any) -> Any:
    return np.ascontiguousarray(values, np.float32).view(np.complex64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="agora_32x4_trace.hdf5")
    parser.add_argument("--backend", default="auto")
    args = parser.parse_args()

    frames = len(ACTIVE_USERS)
    try:
        with h5py.File(args.path) as file:
            data = file["Data"]
            training = from_iq(data["Pilot_Samples"][:frames, 0])  # frame, user, antenna, time
            uplink = from_iq(data["UplinkData"][:frames, 0, DATA_SYMBOL])  # frame, antenna, time
            sent = from_iq(data["TxUplink"][0, 0, DATA_SYMBOL]).T  # subcarrier, user
            pilot = from_iq(data.attrs["OFDM_PILOT_F"])[BINS + FFT_SIZE // 2]
    except (OSError, KeyError) as error:
        raise SystemExit(f"cannot read {args.path} as an Agora trace: {error}") from None

    # The users send the pilot in turn, so there is one pilot symbol for each.
    heard = gm.ofdm.demodulate(training, FFT_SIZE, bins=BINS)[:, :, 0]
    channel = gm.ofdm.estimate_channel(heard, pilot[:, None] * np.eye(4)[:, None, :])
    received = gm.ofdm.demodulate(uplink, FFT_SIZE, bins=BINS)[:, 0]

    detector = gm.Detector("zf", "16qam", args.backend)
    errors = total = 0
    for frame, users in enumerate(ACTIVE_USERS):
        result = detector.detect(channel[frame], received[frame], streams=users)
        wrong = np.count_nonzero(abs(gm.modulate(result.bits, "16qam") - sent[:, users]) > 0.01)
        evm = np.linalg.norm(result.symbols - sent[:, users]) / np.linalg.norm(sent[:, users])
        print(f"frame {frame}: users {users}, EVM {evm:.1%}")
        errors = errors + int(wrong)
        total = total + result.symbols.size
    print(f"{errors} symbol errors in {total:,} on {detector.backend}")


if __name__ == "__main__":
    main()

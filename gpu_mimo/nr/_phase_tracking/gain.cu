// Takes out a gain between a layer's data and its DMRS, in place; see _gain.py. A
// thread block to a layer, and a warp to a row.

DEVICE Loudness pooled(const Loudness& sums) {
    return {sum_over<32>(sums.excess), sum_over<32>(sums.size), sum_over<32>(sums.energy),
            sum_over<32>(sums.squared_energy)};
}

DEVICE Loudness loudness_of(const DetectedRow& detected) {
    Loudness sums = {};
#pragma unroll
    for (int n = 0; n < MOST_PROBES; n += 32) {
        Cx symbol;
        const int subcarrier = (n + lane_in_warp()) * detected.link.phase_stride;
        const Real variance = detected.read(subcarrier, symbol);
        sums.add(power(symbol), variance);
    }
    return pooled(sums);
}

// Of the first `count` lanes' values.
DEVICE Real median_of(Real own, int count) {
    const int lane = lane_in_warp();
    int rank = 0;
#pragma unroll
    for (int other = 0; other < MOST_SYMBOLS; ++other) {
        const Real value = __shfl_sync(whole_warp, own, other, 32);
        rank += other < count && (value < own || (value == own && other < lane));
    }
    const int middles = int(rank == (count - 1) / 2) + int(rank == count / 2);
    return sum_over<32>(lane < count ? middles * own : 0) / 2;
}

extern "C" __global__ void __launch_bounds__(ROW_THREADS, 1)
    rescale(Allocations allocations, int launch_row, Cx* symbols, const bool* __restrict__ lost,
            Real* deviation, Cx* unturned_weights) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(symbols), OWN(lost), OWN(deviation), OWN(unturned_weights);
    __shared__ Loudness by_row[MOST_SYMBOLS];
    const int slot = part.block / link.layers;
    const int row = threadIdx.x / 32;
    const int layer = part.block % link.layers;
    const unsigned number = (slot * link.rows + row) * link.layers + layer;
    const DetectedRow detected = {link, symbols, lost, deviation, 1, number};
    if (row < link.rows) {
        const Loudness sums = loudness_of(detected);
        if (lane_in_warp() == 0) by_row[row] = sums;
    }
    __syncthreads();  // each row's level is there
    const Loudness mine = lane_in_warp() < link.rows ? by_row[lane_in_warp()] : Loudness{};
    const Real gain = gain_of(median_of(mine.level(), link.rows), pooled(mine), link.tops[layer]);
    if (gain == 1) return;

    const int count = link.symbols * link.occasions;
    if (threadIdx.x < count) {
        Cx& weight = unturned_weights[(Offset(slot) * count + threadIdx.x) * link.layers + layer];
        weight = weight * gain;
    }
    if (row >= link.rows) return;
    for (int subcarrier = lane_in_warp(); subcarrier < link.subcarriers(); subcarrier += 32) {
        const Offset at = detected.index(subcarrier);
        symbols[at] = symbols[at] * (1 / gain);
        deviation[at] *= 1 / gain;
    }
}

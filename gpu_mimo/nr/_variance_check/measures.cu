// Each layer's sums for a cell's report; see `layer_measures` in _measures.py. A thread block to a
// layer of the one slot.

struct LayerMeasures {
    double valid, variance, power, delay, offset;
};

extern "C" __global__ void __launch_bounds__(THREADS)
    measure(Allocations allocations, int launch_row, const Real* __restrict__ out_deviation,
            const Cx* __restrict__ channel, const Real* __restrict__ scales,
            const double* __restrict__ delays, const double* __restrict__ offsets,
            double* measures) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(out_deviation), OWN(channel), OWN(scales), OWN(delays), OWN(offsets), OWN(measures);
    const int layer = part.block;
    enum { valid, variance, energy };
    Real sums[3] = {};
    const Real* deviation = out_deviation + link.first_places[layer];
#pragma unroll 8
    for (int n = threadIdx.x; n < link.elements; n += THREADS) {
        const Real spread = deviation[n * link.place_steps[layer]];
        sums[valid] += spread <= largest;
        sums[variance] += spread <= largest ? squared(spread) : 0;
    }
    const Real scale = scales[0];
    const int probed = link.blocks * link.columns();
#pragma unroll 4
    for (int n = threadIdx.x; n < probed; n += THREADS) {
        const int block = n / link.columns();
        const Offset line = Offset(BLOCK * block + BLOCK / 2) * link.layers + layer;
        sums[energy] += power(channel[(line - block) * link.columns() + n] * scale);
    }
    sum_over_block(sums);
    if (threadIdx.x != 0) return;
    const double mean_power = double(sums[energy]) / scale / scale / probed;
    ((LayerMeasures*)measures)[layer] = {sums[valid], sums[variance], mean_power, delays[layer],
                                         offsets[layer]};
}

// Channels at every symbol from those at the pilots; see `interpolate` in _core/backend.py. A
// thread takes one entry of the channel through all of a slot's symbols.

constexpr unsigned entries = ANTENNAS * COLUMNS;

extern "C" __global__ void interpolate(const Cx* __restrict__ known, const Cx* __restrict__ weights,
                                       Cx* __restrict__ out, Divisor subcarriers, int slots,
                                       int symbols) {
    const unsigned id = blockIdx.x * blockDim.x + threadIdx.x, cell = id / entries,
                   entry = id % entries;
    const unsigned slot = subcarriers.quotient(cell), subcarrier = cell - slot * subcarriers.value;
    if (slot >= slots) return;
    Cx mine[PILOTS];
#pragma unroll
    for (int d = 0; d < PILOTS; ++d) mine[d] = known[(cell * PILOTS + d) * entries + entry];
    for (unsigned symbol = slot * symbols; symbol < (slot + 1) * symbols; ++symbol) {
        Cx sum = {0, 0};
#pragma unroll
        for (int d = 0; d < PILOTS; ++d)
            add_product(sum, weights[(symbol * PILOTS + d) * COLUMNS + entry % COLUMNS], mine[d]);
        out[(Offset(symbol) * subcarriers.value + subcarrier) * entries + entry] = sum;
    }
}

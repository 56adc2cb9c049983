// The share of the pilots' energy that one path explains; see _recording.py.

// Without overflow or underflow, at any gain of the antenna.
DEVICE Real size_of(Cx z) {
    const Real scale = reciprocal_power(peak_of(0, z));
    return fmax(sqrt(power(z * scale)) / scale, tiny);
}

// `levelled`, in place, with a warp for each row of pilots.
extern "C" __global__ void __launch_bounds__(THREADS) level(Cx* pilots, int rows, int pilot_count) {
    const int row = (blockIdx.x * THREADS + threadIdx.x) / 32, lane = threadIdx.x % 32;
    if (row >= rows) return;
    Cx* own = pilots + Offset(row) * pilot_count;
    Real logs = 0;
    for (int n = lane; n < pilot_count; n += 32) logs += log(size_of(own[n]));
    const Real limit = CLIP_LEVEL * exp(sum_over<32>(logs) / pilot_count);
    auto clipped = [&](int n) { return own[n] * (1 / fmax(size_of(own[n]), limit)); };
    Real energy = 0;
    for (int n = lane; n < pilot_count; n += 32) energy = add_power(energy, clipped(n));
    const Real scale = 1 / sqrt(fmax(sum_over<32>(energy) * pilot_count, tiny));
    for (int n = lane; n < pilot_count; n += 32) own[n] = clipped(n) * scale;
}

// `shares` of levelled pilots, with a thread block for each hop and run of 32 lags. Its warps share
// out the hop's rows. Bit 2 g + p of `declared` is set for partner p of group g.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    match(const Cx* __restrict__ pilots, int rows_in_hop, int groups, int pilot_count, int declared,
          const Cx* __restrict__ steering, int lags, Real* __restrict__ shares) {
    constexpr int warps = THREADS / 32;
    __shared__ Real sums[warps][2][32];
    const int runs = ceil_div(lags, 32), hop = blockIdx.x / runs;
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
    const int lag = blockIdx.x % runs * 32 + lane;
    const Cx* column = steering + least(lag, lags - 1);
    Real own = 0, both = 0;
    for (int row = warp; row < rows_in_hop; row += warps) {
        const Pair* pairs = (const Pair*)(pilots + (Offset(hop) * rows_in_hop + row) * pilot_count);
        Cx even = {0, 0}, odd = {0, 0};
#pragma unroll 4
        for (int n = 0; n < pilot_count / 2; ++n) {
            const Pair pair = pairs[n];
            add_product(even, pair.part[0], column[2 * n * lags]);
            add_product(odd, pair.part[1], column[(2 * n + 1) * lags]);
        }
        const int ports = declared >> 2 * (row % groups);
        const Real first = power(even + odd), second = power(even - odd);
        own += (ports & 1 ? first : 0) + (ports & 2 ? second : 0);
        both += first + second;
    }
    sums[warp][0][lane] = own;
    sums[warp][1][lane] = both;
    __syncthreads();  // every warp's sums are in
    if (warp >= 2 || lag >= lags) return;
    Real total = 0;
    for (int from = 0; from < warps; ++from) total += sums[from][warp][lane];
    shares[(Offset(hop) * 2 + warp) * lags + lag] = total / rows_in_hop;
}

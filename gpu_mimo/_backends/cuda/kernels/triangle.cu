// Reduces channels to the triangles that expectation propagation works on, a block to a system; see
// ../../array/propagation.py. The iterations cost far more, so this works in place in the state.
//
// A system's state is complex numbers: M of (weight, gain), Q by columns, and R by rows.

constexpr int state_size = ANTENNAS * (COLUMNS + 1) + COLUMNS * COLUMNS;

// q^H v, by `Lanes` threads.
template <int Lanes>
DEVICE Cx inner_product(const Cx* q, const Cx* v, int lane) {
    Cx product = {0, 0};
    for (int m = lane; m < ANTENNAS; m += Lanes) add_inner(product, q[m], v[m]);
    return {sum_over<Lanes>(product.re), sum_over<Lanes>(product.im)};
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
    triangularise(const Cx* __restrict__ channel, Real level, const Real* sigmas,
                  const Real* weights, int own, Cx* state) {
    __shared__ Real votes[THREADS / 32];
    const Noise noise(level, sigmas, weights, own, blockIdx.x, ANTENNAS);
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
    channel += Offset(blockIdx.x) * (ANTENNAS * COLUMNS);
    state += Offset(blockIdx.x) * state_size;
    Cx *q = state + ANTENNAS, *r = q + ANTENNAS * COLUMNS;
    auto weight = [&](int m) { return weights ? noise.weights[m] : Real(1); };

    Real peak = noise.sigma, poison = noise.sigma * 0;
    for (int i = threadIdx.x; i < ANTENNAS * COLUMNS; i += THREADS) {
        const Cx z = channel[i] * weight(i / COLUMNS);
        peak = peak_of(peak, z);
        poison = add_poison(poison, z);
    }
    const bool usable = over_team<THREADS>(poison != 0, votes) == 0;
    peak = over_team<THREADS>(peak, votes);
    const Real scale = usable ? reciprocal_power(peak) : 1;
    const Real gain = 2 * root_half / fmax(usable ? noise.sigma * scale : 1, 64 * eps);
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS) state[m] = {weight(m) * scale, gain};
    for (int i = threadIdx.x; i < ANTENNAS * COLUMNS; i += THREADS) {
        const int m = i % ANTENNAS;
        q[i] = usable ? channel[m * COLUMNS + i / ANTENNAS] * weight(m) * scale : Cx{0, 0};
    }

#pragma unroll 1
    for (int j = 0; j < COLUMNS; ++j, r += COLUMNS) {
        __syncthreads();
        Cx* a = q + j * ANTENNAS;
        if (warp == 0) {
            const Real energy = inner_product<32>(a, a, lane).re;
            const Real inverse_norm = energy > Real(LEAST_SINR) ? 1 / sqrt(energy) : 0;
            for (int m = lane; m < ANTENNAS; m += 32) a[m] = a[m] * inverse_norm;
            for (int k = lane; k <= j; k += 32)
                r[k] = {k == j ? energy * inverse_norm * gain : 0, 0};
        }
        __syncthreads();  // the pivot has unit norm
        for (int k = j + 1 + warp; k < COLUMNS; k += THREADS / 32) {
            Cx* v = q + k * ANTENNAS;
            const Cx product = inner_product<32>(a, v, lane);
            for (int m = lane; m < ANTENNAS; m += 32) add_product(v[m], a[m], product * Real(-1));
            if (lane == 0) r[k] = product * gain;
        }
    }
}

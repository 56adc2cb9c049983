// Noise variances that are on the device; see `levels` in _core/noise.py.

// Floating-point instructions would read a subnormal number as 0, and turn MMSE into ZF.
DEVICE double widened(const float* variance) {
    const int bits = *(const int*)variance, size = bits & 0x7fffffff;
    return size < 0x800000 ? (bits < 0 ? -size : size) * 0x1p-149 : double(__int_as_float(bits));
}
DEVICE double widened(const double* variance) { return *variance; }

DEVICE Real level_of(double variance) {
    const double sigma = sqrt(variance), clipped = fmin(fmax(sigma, double(tiny)), double(largest));
    return sigma > 0 && sigma < infinity() ? Real(clipped) : sigma == 0 ? 0 : not_a_number();
}

DEVICE double least_in_warp(double x) {
#pragma unroll
    for (int distance = 1; distance < 32; distance *= 2)
        x = fmin(x, __shfl_xor_sync(whole_warp, x, distance));
    return x;
}

// Without `weights` a thread to a system, and with them a warp. `all` maps the systems, as its
// vectors, to their variances.
extern "C" __global__ void noise_levels(const VARIANCE* variance, Real* sigmas, Real* weights,
                                        Grid all, int antennas) {
    const unsigned count = all.systems * all.vectors;
    const unsigned id = blockIdx.x * blockDim.x + threadIdx.x;
    if (!weights) {
        if (id < count) sigmas[id] = level_of(widened(variance + all.system_of(id)));
        return;
    }
    const unsigned system = blockIdx.x * (blockDim.x / 32) + threadIdx.x / 32;
    if (system >= count) return;
    variance += Offset(all.system_of(system)) * antennas;
    weights += Offset(system) * antennas;
    double positive = infinity(), lowest = infinity();
    for (int m = id % 32; m < antennas; m += 32) {
        const double mine = widened(variance + m);
        positive = mine > 0 ? fmin(positive, mine) : positive;
        lowest = fmin(lowest, mine >= 0 ? mine : -1.0);
    }
    positive = least_in_warp(positive);
    lowest = least_in_warp(lowest);
    if (lowest == 0 && positive < infinity()) lowest = positive * NOISELESS_SHARE;
    for (int m = id % 32; m < antennas; m += 32) {
        const double mine = widened(variance + m);
        weights[m] = mine <= lowest ? 1 : Real(sqrt(lowest / mine));
    }
    if (id % 32 == 0) sigmas[system] = level_of(lowest);
}

// See `add_noise` in _core/reliability.py. `noise` maps vectors to their variances.
extern "C" __global__ void add_noise(Cx* symbols, const Real* __restrict__ deviation,
                                     const VARIANCE* variance, Real* scaled, Symbols all,
                                     Grid noise) {
    const unsigned symbol = blockIdx.x * blockDim.x + threadIdx.x;
    if (symbol >= all.count) return;
    const Real sigma = level_of(widened(variance + noise.system_of(all.vector_of(symbol))));
    const Real unit = deviation[all.in_system(symbol)];
    scaled[symbol] = sigma >= 0 && unit <= largest ? fmin(unit * sigma, largest) : infinity();
    if (!(sigma >= 0)) symbols[symbol] = {0, 0};
}

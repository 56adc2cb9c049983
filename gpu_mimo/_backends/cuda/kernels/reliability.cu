// `valid` and `noise_var` from the deviations; see _core/reliability.py. A thread to a symbol.

DEVICE Real whole(Real deviation) { return deviation; }
DEVICE Real whole(Cx axes) { return hypot(axes.re * root_half, axes.im * root_half); }

extern "C" __global__ void reliability(const bool* __restrict__ lost,
                                       const DEVIATION* __restrict__ deviation, bool* valid,
                                       Real* variance, Symbols all) {
    const unsigned symbol = blockIdx.x * blockDim.x + threadIdx.x;
    if (symbol >= all.count) return;
    const Real spread =
        lost[all.vector_of(symbol)] ? infinity() : whole(deviation[all.in_system(symbol)]);
    valid[symbol] = spread <= largest;
    const bool ordinary = spread > 0 && spread <= largest;
    variance[symbol] = ordinary ? fmin(fmax(spread * spread, tiny), largest) : spread;
}

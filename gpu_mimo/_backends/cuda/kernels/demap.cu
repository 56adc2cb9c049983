// Max-log LLRs (SOFT) or hard bits. The folding is explained in _core/constellation.py.
// A thread makes one level of one symbol, a bit from each axis, so a warp's stores are contiguous.

constexpr int levels = BITS == 1 ? 1 : BITS / 2;
constexpr int axes = BITS == 1 ? 1 : 2;
constexpr Real limit = Real(1e30);

#if SOFT
typedef Real Out;
#else
typedef unsigned char Out;
#endif

struct alignas(axes * sizeof(Out)) Pair {
    Out axis[axes];
};

extern "C" __global__ void demap(const Cx* symbols, const Real* deviation, const bool* lost,
                                 Pair* out, Index count, Index size_a, Index size_f, Index size_b,
                                 int streams) {
    const Index id = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (id >= count * levels) return;
    const int level = id % levels;
    const Index symbol = id / levels, vector = symbol / streams, cell = vector / size_b;
    const Index system = cell / (size_a * size_f) * size_f + cell % size_f;
    const Real spread = lost[vector] ? infinity() : deviation[system * streams + symbol % streams];
    const Real ratio = Real(SPACING) / spread, weight = fmin(ratio * ratio, limit);

    const Cx z = symbols[symbol];
    const Real amplitude[2] = {BITS == 1 ? (z.re + z.im) * root_half : z.re * Real(1 / SPACING),
                               z.im * Real(1 / SPACING)};
    Pair pair;
#pragma unroll
    for (int axis = 0; axis < axes; ++axis) {
        Real x = fmin(fmax(amplitude[axis], -limit), limit), half = 1 << (levels - 1);
        for (int done = 0; done < level; ++done, half *= Real(0.5)) x = half - fabs(x);
        const Real point = nearest_odd(fabs(x), 2 * half - 1);
        const Real llr = fmin((point + 1) * (2 * fabs(x) + 1 - point) * weight, limit);
        pair.axis[axis] = SOFT ? Out(x < 0 ? -llr : llr) : Out(x < 0 && spread <= largest);
    }
    out[id] = pair;
}

// Max-log LLRs, those quantized, or hard bits.
// A thread makes one level of one symbol, a bit from each axis, so a warp's stores are contiguous.

typedef OUT Out;
constexpr int levels = BITS == 1 ? 1 : BITS / 2, axes = BITS == 1 ? 1 : 2;
constexpr bool hard = Out(-1) > 0, quantized = sizeof(Out) == 1 && !hard;

struct alignas(axes * sizeof(Out)) Level {
    Out axis[axes];
};

extern "C" __global__ void demap(const Cx* __restrict__ symbols, const bool* __restrict__ lost,
                                 const DEVIATION* __restrict__ deviation, Out* out, Symbols all,
                                 Real scale) {
    const unsigned id = blockIdx.x * blockDim.x + threadIdx.x;
    const unsigned symbol = id / levels, level = id % levels;  // by a constant, so a multiplication
    if (symbol >= all.count) return;
    const DEVIATION both = deviation[all.in_system(symbol)];
    const bool gone = lost[all.vector_of(symbol)];
    const Cx z = symbols[symbol];
    const Real amplitude[2] = {BITS == 1 ? (z.re + z.im) * root_half : z.re * Real(1 / SPACING),
                               z.im * Real(1 / SPACING)};
    Level result;
#pragma unroll
    for (int axis = 0; axis < axes; ++axis) {
        const Real spread =
            gone ? infinity() : ((const Real*)&both)[axis % (sizeof both / sizeof(Real))];
        Real x = amplitude[axis], half = 1 << (levels - 1);
#pragma unroll
        for (int done = 0; done < levels - 1; ++done)
            if (done < level) {
                x = half - fabs(x);
                half *= Real(0.5);
            }
        Real llr = llr_size(x, half, llr_weight(SPACING, spread));
        if (quantized) llr = rint(fmin(llr * scale, Real(127)));
        result.axis[axis] = hard ? Out(x < 0 && spread <= largest) : Out(x < 0 ? -llr : llr);
    }
    ((Level*)out)[id] = result;
}

// Two numbers of half precision in a word. CUDA's own header for them cannot be included.

typedef unsigned Half2;

// Both halves as this normal number, which they must hold exactly.
DEVICE constexpr Half2 twice(double value) {
    constexpr int bias = 15, fraction_bits = 10;
    int exponent = bias;
    for (; value >= 2; value /= 2) ++exponent;
    for (; value < 1; value *= 2) --exponent;
    const unsigned half = exponent << fraction_bits | unsigned((value - 1) * (1 << fraction_bits));
    return half << 16 | half;
}

#ifdef __CUDACC__  // the tests' emulator has its own
#define HALF2_INSTRUCTION(name, instruction)                             \
    DEVICE Half2 name(Half2 a, Half2 b) {                                \
        Half2 result;                                                    \
        asm(instruction " %0, %1, %2;" : "=r"(result) : "r"(a), "r"(b)); \
        return result;                                                   \
    }

HALF2_INSTRUCTION(hadd2, "add.f16x2")
HALF2_INSTRUCTION(hsub2, "sub.f16x2")
// These two clamp to [0, 1].
HALF2_INSTRUCTION(hadd2_sat, "add.sat.f16x2")
HALF2_INSTRUCTION(hsub2_sat, "sub.sat.f16x2")
// 1 or 0.
HALF2_INSTRUCTION(heq2, "set.eq.f16x2.f16x2")

DEVICE Half2 hfma2(Half2 a, Half2 b, Half2 c) {
    Half2 result;
    asm("fma.rn.f16x2 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "r"(b), "r"(c));
    return result;
}

DEVICE Half2 habs2(Half2 a) {
    Half2 result;
    asm("abs.f16x2 %0, %1;" : "=r"(result) : "r"(a));
    return result;
}
#endif

// These are for numbers from 0 to 1. Before Ampere there is no instruction for the first two.
#if __CUDA_ARCH__ >= 800
HALF2_INSTRUCTION(hmin2, "min.f16x2")
HALF2_INSTRUCTION(hmax2, "max.f16x2")
#else
DEVICE Half2 hmin2(Half2 a, Half2 b) { return hsub2(b, hsub2_sat(b, a)); }
DEVICE Half2 hmax2(Half2 a, Half2 b) { return hadd2(a, hsub2_sat(b, a)); }
#endif

// By sums, and so on the floating-point pipe, while `min` and `max` are on the integer pipe.
DEVICE void sort(Half2& smaller, Half2& larger) {
    const Half2 excess = hsub2_sat(smaller, larger);
    smaller = hsub2(smaller, excess);
    larger = hadd2(larger, excess);
}

// x, negated in the halves where `sign` is negative.
DEVICE Half2 times_sign(Half2 x, Half2 sign) { return x ^ (sign & 0x80008000); }

// With the halves exchanged if `bits` is 16, and as it is if that is 0.
DEVICE Half2 rotated(Half2 x, unsigned bits) { return __funnelshift_r(x, x, bits); }

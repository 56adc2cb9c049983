// What a noisy amplitude says about the level that was sent; see _core/constellation.py.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

// exp(-x) for x > 0, and 1 for the rest. It stops falling near the least normal number.
template <class T>
GM_INLINE Vec<T> decay(Vec<T> x) {
    constexpr bool single = sizeof(T) == 4;
    constexpr T shift = T(1.5) / Traits<T>::eps;
    const Vec<T> twos = least(most(x, Vec<T>{}), splat<T>(80)) * T(-1.4426950408889634074);
    const Vec<T> rounded = twos + shift, rest = (twos - (rounded - shift)) * T(0.69314718055994531);
    Vec<T> sum = {};
    constexpr int terms = single ? 7 : 13;
    T coefficient = 1;
    GM_UNROLL
    for (int n = 2; n < terms; ++n) coefficient /= n;
    GM_UNROLL
    for (int n = terms - 1; n >= 0; coefficient *= n, --n) sum = sum * rest + coefficient;
    typedef std::conditional_t<single, unsigned, std::uint64_t> Word;
    typedef Word Words __attribute__((vector_size(vector_bytes)));
    return (Vec<T>)((Words)sum + ((Words)rounded << (single ? 23 : 52)));
}

template <class T>
struct Moments {
    Vec<T> mean, variance;
};

// Of an odd integer l in [-top, top] with likelihood exp(-weight (x - l)^2), for N amplitudes.
// Going outwards from the nearest level, the odds fall by a ratio that itself falls geometrically.
template <class T, int N>
GM_INLINE void posterior(const Vec<T> (&x)[N], Vec<T> weight, Vec<T> top, Moments<T> (&out)[N]) {
    using V = Vec<T>;
    constexpr T negligible = Traits<T>::eps / 16;
    const V fall = decay<T>(8 * weight);
    V ratio[N][2], odds[N][2], room[N][2], total[N], first[N], second[N];
    GM_UNROLL
    for (int n = 0; n < N; ++n) {
        const V near = out[n].mean = nearest_odd<T>(x[n], top);
        const V gap = most(least(near - x[n], splat<T>(1e7)), splat<T>(-1e7));
        odds[n][0] = ratio[n][0] = decay<T>(4 * weight * (1 + gap));
        room[n][0] = top - near;
        odds[n][1] = ratio[n][1] = decay<T>(4 * weight * (1 - gap));
        room[n][1] = top + near;
        total[n] = splat<T>(1);
        first[n] = second[n] = V{};
    }
    for (T step = 2;; step += 2) {
        V further = {};
        GM_UNROLL
        for (int n = 0; n < N; ++n) {
            V taken[2];
            GM_UNROLL
            for (int side = 0; side < 2; ++side) {
                const V mine = odds[n][side];
                taken[side] = ((mine > negligible) & (room[n][side] >= step)) ? mine : 0;
                odds[n][side] = taken[side] * (ratio[n][side] *= fall);
                further = most(further, odds[n][side]);
            }
            total[n] += taken[0] + taken[1];
            first[n] += (taken[0] - taken[1]) * step;
            second[n] += (taken[0] + taken[1]) * (step * step);
        }
        if (!any(further > negligible)) break;
    }
    GM_UNROLL
    for (int n = 0; n < N; ++n) {
        const V share = 1 / total[n], shift = first[n] * share;
        out[n] = {out[n].mean + shift, most(second[n] * share - shift * shift, V{})};
    }
}

}  // namespace
}  // namespace gm

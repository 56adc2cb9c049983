// exp and log of vectors, to about an ulp, for arguments whose results are normal numbers.
#pragma once

#include "_backends/native/kernels/simd.hpp"

namespace gm {
namespace {
namespace elementary {

template <class T>
constexpr int mantissa_bits = sizeof(T) == 4 ? 23 : 52;
// In two parts, of which the first has few enough bits to be multiplied exactly.
constexpr double ln2_high = 0.693359375, ln2_low = -2.121944400546905827679e-4;
// Adding this leaves a small number's nearest integer in the mantissa's last bits.
template <class T>
constexpr T rounder = T(1.5) / Traits<T>::eps;

template <class T>
GM_INLINE Vec<T> exp(Vec<T> x) {
    constexpr int degree = sizeof(T) == 4 ? 7 : 13;
    const Vec<T> rounded = x * T(1.44269504088896340736) + rounder<T>;
    const Vec<T> twos = rounded - rounder<T>;
    const Vec<T> rest = x - twos * T(ln2_high) - twos * T(ln2_low);
    double factorial = 1;
    GM_UNROLL
    for (int n = 2; n <= degree; ++n) factorial *= n;
    Vec<T> series = splat<T>(T(1 / factorial));
    GM_UNROLL
    for (int n = degree; n > 0; --n) {
        factorial /= n;
        series = series * rest + T(1 / factorial);
    }
    const Mask<T> exponent = (Mask<T>)rounded - (Mask<T>)splat<T>(rounder<T>);
    return (Vec<T>)((Mask<T>)series + (exponent << mantissa_bits<T>));
}

// By the series of 2 atanh, on a mantissa between the roots of a half and of two.
template <class T>
GM_INLINE Vec<T> log(Vec<T> x) {
    constexpr int terms = sizeof(T) == 4 ? 5 : 11;
    const Mask<T> exponent = ((Mask<T>)x - (Mask<T>)splat<T>(root_half<T>)) >> mantissa_bits<T>;
    const Vec<T> mantissa = (Vec<T>)((Mask<T>)x - (exponent << mantissa_bits<T>));
    const Vec<T> twos = (Vec<T>)(exponent + (Mask<T>)splat<T>(rounder<T>)) - rounder<T>;
    const Vec<T> ratio = (mantissa - 1) / (mantissa + 1);
    const Vec<T> square = ratio * ratio;
    Vec<T> series = {};
    GM_UNROLL
    for (int n = terms - 1; n >= 0; --n) series = series * square + T(2.0 / (2 * n + 1));
    return twos * T(ln2_high) + (series * ratio + twos * T(ln2_low));
}

}  // namespace elementary
}  // namespace
}  // namespace gm

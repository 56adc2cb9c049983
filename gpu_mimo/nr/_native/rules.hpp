// The rules that the CUDA kernels have too, here in double precision; see _kernel_settings.py.
#pragma once

#include <float.h>
#include <math.h>
#include <string.h>

#include "constants.hpp"

namespace gm {
namespace {
namespace rules {

typedef double Real;
typedef unsigned long long Offset;

struct Cx {
    Real re, im;
};

constexpr Real tiny = DBL_MIN;

#define DEVICE inline
#define UNROLLED
#define LOADS_IN_FLIGHT

// The library's are calls. Like them, these pass over a NaN.
DEVICE Real fmin(Real a, Real b) { return b < a || a != a ? b : a; }
DEVICE Real fmax(Real a, Real b) { return b > a || a != a ? b : a; }
DEVICE int least(int a, int b) { return a < b ? a : b; }
DEVICE float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}
DEVICE Real squared(Real x) { return x * x; }
DEVICE Real reciprocal(Real x) { return 1 / x; }
DEVICE Real clamped(Real x, Real low, Real high) { return fmin(fmax(x, low), high); }
DEVICE Real raised(Real x, Real exponent) { return pow(x, exponent); }
DEVICE Real power(Cx z) { return z.re * z.re + z.im * z.im; }
DEVICE Cx radians(Real x) { return {cos(x), sin(x)}; }
DEVICE Cx operator+(Cx a, Cx b) { return {a.re + b.re, a.im + b.im}; }
DEVICE Cx operator*(Cx z, Real x) { return {z.re * x, z.im * x}; }
DEVICE Cx operator*(Cx a, Cx b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

// These two also take a vector of complex numbers: sum += a b, and sum += conj(a) b.
template <class Complex>
DEVICE void add_product(Complex& sum, const Complex& a, const Complex& b) {
    sum = {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
template <class Complex>
DEVICE void add_inner(Complex& sum, const Complex& a, const Complex& b) {
    sum = {sum.re + a.re * b.re + a.im * b.im, sum.im + a.re * b.im - a.im * b.re};
}

template <class Term>
DEVICE Real sum_of(int count, Term term) {
    Real sum = 0;
    for (int n = 0; n < count; ++n) sum += term(n);
    return sum;
}

// clang-format off
#include "nr/_setup/link_rule.hpp"
#include "nr/_setup/windows_rule.hpp"
#include "nr/_channel_estimation/pdp_rule.hpp"
#include "nr/_noise_estimation/antennas_rule.hpp"
#include "nr/_noise_estimation/shrinkage_rule.hpp"
#include "nr/_channel_estimation/time_interpolation_rule.hpp"
#include "nr/_equalization/gram_rule.hpp"
#include "nr/_phase_tracking/cpe_rule.hpp"
#include "nr/_phase_tracking/gain_rule.hpp"
#include "nr/_variance_check/evm_rule.hpp"
#include "nr/_coding/scaling_rule.hpp"
// clang-format on

DEVICE const Link& link_at(const void* link) { return *(const Link*)link; }

#undef DEVICE
#undef UNROLLED
#undef LOADS_IN_FLIGHT

}  // namespace rules
}  // namespace
}  // namespace gm

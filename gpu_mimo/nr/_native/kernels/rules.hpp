// The rules that the CUDA kernels have too, here in double precision; see nr/_rules.
#pragma once

#include <math.h>

#include "constants.hpp"

namespace gm {
namespace {
namespace rules {

typedef double Real;

struct Cx {
    Real re, im;
};

#define DEVICE inline

DEVICE Real squared(Real x) { return x * x; }
DEVICE Real reciprocal(Real x) { return 1 / x; }
DEVICE Real clamped(Real x, Real low, Real high) { return fmin(fmax(x, low), high); }
DEVICE Real raised(Real x, Real exponent) { return pow(x, exponent); }
DEVICE Real unit_of(Real top) { return sqrt(1.5 / (top * (top + 2))); }
DEVICE Real power(Cx z) { return z.re * z.re + z.im * z.im; }
DEVICE Cx radians(Real x) { return {cos(x), sin(x)}; }
DEVICE Cx operator+(Cx a, Cx b) { return {a.re + b.re, a.im + b.im}; }
DEVICE Cx operator*(Cx z, Real x) { return {z.re * x, z.im * x}; }
DEVICE Cx operator*(Cx a, Cx b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

// clang-format off
#include "../../_rules/tracking.hpp"
#include "../../_rules/gain.hpp"
#include "../../_rules/verdict.hpp"
// clang-format on

#undef DEVICE

}  // namespace rules
}  // namespace
}  // namespace gm

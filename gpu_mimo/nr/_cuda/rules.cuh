// What the files of ../../_rules need, beside the detector's common.cuh.

#define UNROLLED _Pragma("unroll")
#define LOADS_IN_FLIGHT _Pragma("unroll 4")

constexpr Real pi = Real(3.14159265358979323846);

DEVICE Cx conjugate(Cx z) { return {z.re, -z.im}; }
DEVICE Cx times_i(Cx z) { return {-z.im, z.re}; }
DEVICE Real squared(Real x) { return x * x; }
DEVICE Real clamped(Real x, Real low, Real high) { return fmin(fmax(x, low), high); }
DEVICE Real raised(Real x, Real exponent) { return exp(log(x) * exponent); }

// exp(i pi x). Half turns need no long reduction of the argument, as radians do.
DEVICE void sine_and_cosine(float x, float& s, float& c) { sincospif(x, &s, &c); }
DEVICE void sine_and_cosine(double x, double& s, double& c) { sincospi(x, &s, &c); }
DEVICE Cx half_turns(Real x) {
    Cx z;
    sine_and_cosine(x, z.im, z.re);
    return z;
}
DEVICE Cx radians(Real x) { return half_turns(x * (1 / pi)); }

DEVICE int lane_in_warp() { return threadIdx.x % 32; }

// The sum of term(0) to term(count - 1), in every lane of a warp. A lane has `Batch` terms in
// flight.
template <int Batch = 2, class Term>
DEVICE Real sum_of(int count, Term term) {
    Real sum = 0;
    for (int first = lane_in_warp(); first < count; first += 32 * Batch) {
        UNROLLED
        for (int n = first; n < first + 32 * Batch; n += 32) {
            const Real one = term(least(n, count - 1));
            sum += n < count ? one : 0;
        }
    }
    return sum_over<32>(sum);
}

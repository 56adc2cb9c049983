// Put in front of each .cu file by ../plan.py, which also defines the names in capitals.
// It is not included, because CuPy's cache would not notice a change in an included file.

typedef REAL Real;
typedef long long Index;

struct alignas(2 * sizeof(Real)) Cx {
    Real re, im;
};

constexpr bool single = sizeof(Real) == 4;
constexpr Real largest = Real(single ? 3.402823466e38 : 1.7976931348623157e308);
constexpr Real root_half = Real(0.70710678118654752440);

__device__ __forceinline__ Real infinity() { return __int_as_float(0x7f800000); }
__device__ __forceinline__ Real power(Cx z) { return z.re * z.re + z.im * z.im; }
__device__ __forceinline__ Cx operator*(Cx z, Real x) { return {z.re * x, z.im * x}; }

// The odd integer in [-top, top] that is nearest to x.
__device__ __forceinline__ Real nearest_odd(Real x, Real top) {
    return fmin(fmax(2 * floor(x * Real(0.5)) + 1, -top), top);
}

// Arithmetic on pairs of half precision, as PTX defines it for finite numbers.
#include <algorithm>

#include "cuda_host.hpp"

namespace {

// A half's bits, moved to a double's places, are the half times this.
constexpr double rebias = 0x1p-1008;
constexpr int dropped_bits = 52 - 10;

double widened(unsigned half) {
    const double size =
        std::bit_cast<double>(std::uint64_t(half & 0x7fff) << dropped_bits) / rebias;
    return half & 0x8000 ? -size : size;
}

// To the nearest, and on a tie to the even one.
unsigned narrowed(double value) {
    const std::uint64_t bits = std::bit_cast<std::uint64_t>(fabs(value) * rebias);
    const std::uint64_t under_half = (std::uint64_t(1) << (dropped_bits - 1)) - 1;
    return (bits + under_half + (bits >> dropped_bits & 1)) >> dropped_bits |
           (signbit(value) ? 0x8000 : 0);
}

template <class Operation, class... Words>
unsigned on_both(Operation operation, Words... words) {
    return narrowed(operation(widened(words & 0xffff)...)) |
           narrowed(operation(widened(words >> 16)...)) << 16;
}

double saturated(double x) { return x > 0 ? std::min(x, 1.0) : 0; }

}  // namespace

unsigned hadd2(unsigned a, unsigned b) {
    return on_both([](double x, double y) { return x + y; }, a, b);
}
unsigned hsub2(unsigned a, unsigned b) {
    return on_both([](double x, double y) { return x - y; }, a, b);
}
unsigned hadd2_sat(unsigned a, unsigned b) {
    return on_both([](double x, double y) { return saturated(x + y); }, a, b);
}
unsigned hsub2_sat(unsigned a, unsigned b) {
    return on_both([](double x, double y) { return saturated(x - y); }, a, b);
}
unsigned heq2(unsigned a, unsigned b) {
    return on_both([](double x, double y) { return double(x == y); }, a, b);
}
unsigned hfma2(unsigned a, unsigned b, unsigned c) {
    return on_both([](double x, double y, double z) { return x * y + z; }, a, b, c);
}
unsigned habs2(unsigned a) { return a & 0x7fff7fff; }

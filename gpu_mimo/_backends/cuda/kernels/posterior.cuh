// What a noisy amplitude says about the level that was sent; see _core/constellation.py.

// ORDERS has a letter for each stream's order: A for 1, B for 2, and so on.
constexpr bool is_pam = (ORDERS[0] - '@') % 2;
DEVICE constexpr int top_of(int order) { return (1 << (order + 1) / 2) - 1; }
DEVICE int top_level(int stream) { return top_of(ORDERS[stream] - '@'); }

// Half the distance between neighbouring points.
DEVICE Real spacing(Real top) { return sqrt(Real(is_pam ? 3 : 1.5) / (top * (top + 2))); }

struct Belief {
    Real mean, variance;
};

// Of an odd integer l in [-top, top] with likelihood exp(-weight (x - l)^2). Going outwards from
// the nearest level, the odds fall by a ratio that itself falls geometrically.
DEVICE Belief posterior(Real x, Real weight, Real top) {
    const Real near = nearest_odd(x, top), gap = fmin(fmax(near - x, Real(-1e7)), Real(1e7));
    const Real fall = exp(-8 * weight);
    Real up_ratio = exp(fmin(-4 * weight * (1 + gap), Real(0))), up = up_ratio;
    Real down_ratio = exp(fmin(-4 * weight * (1 - gap), Real(0))), down = down_ratio;
    Real total = 1, first = 0, second = 0;
#pragma unroll 1
    for (Real step = 2; fmax(up, down) > eps / 16; step += 2) {
        up = near + step <= top ? up : 0;
        down = near - step >= -top ? down : 0;
        total += up + down;
        first += (up - down) * step;
        second += (up + down) * (step * step);
        up_ratio *= fall;
        down_ratio *= fall;
        up *= up_ratio;
        down *= down_ratio;
    }
    const Real share = reciprocal(total), shift = first * share;
    return {near + shift, fmax(second * share - shift * shift, Real(0))};
}

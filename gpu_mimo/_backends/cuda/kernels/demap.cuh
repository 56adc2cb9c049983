// The size of a max-log LLR. The folding is explained in _core/constellation.py.

// From half the distance between points, and the standard deviation on the axis.
DEVICE Real llr_weight(Real spacing, Real spread) {
    const Real ratio = single ? __fdividef(spacing, spread) : spacing / spread;
    return fmin(ratio * ratio, llr_limit);
}

// For an amplitude x in spacings, folded until `half` points lie on either side.
DEVICE Real llr_size(Real x, Real half, Real weight) {
    const Real size = fmin(fabs(x), llr_limit);
    const Real above = fmin(floor(size * Real(0.5)) + 1, half);
    return fmin(4 * above * (size + (1 - above)) * weight, llr_limit);
}

// Whether a layer's data is louder or softer than its DMRS says; see _gain.py.

// Sums over the symbols that are clear enough.
struct Loudness {
    Real excess, size, energy, squared_energy;

    DEVICE void add(Real symbol_energy, Real variance) {
        if (!(variance < CLEAR_VARIANCE)) return;
        const Real counted = fmin(symbol_energy, LARGEST_POWER);
        excess += counted - variance - 1;
        size += 1;
        energy += counted;
        squared_energy += counted * counted;
    }

    DEVICE Real level() const { return 1 + excess / fmax(size, Real(1)); }
};

// From the median of the rows' levels, and the sums over the whole slot.
DEVICE Real gain_of(Real level, const Loudness& slot, Real top) {
    const Real size = fmax(slot.size, Real(1));
    const Real mismatch = fmax(level, 1 / fmax(level, Real(1e-3)));
    const Real smallest = fmax(exp(MEDIAN_DEVIATION / sqrt(size)), LEAST_MISMATCH);
    const bool is_off = mismatch > smallest && mismatch < LARGEST_MISMATCH;

    const Real points = squared(top + 1);
    const Real kurtosis = 1 + Real(0.4) * (points - 4) / (points - 1);
    const Real moments = 2 * squared(slot.energy / size) - slot.squared_energy / size;
    const Real squared_level = moments / (2 - kurtosis);
    const bool is_signal = fabs(squared_level - level * level) < fabs(squared_level - 1);
    return is_off && is_signal ? sqrt(level) : 1;
}

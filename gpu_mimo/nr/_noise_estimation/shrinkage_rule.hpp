// Whether residuals are coloured, and how their covariance is loaded; see _core/shrinkage.py.

// Over the sum of the residuals' outer products.
struct PowerSums {
    Real trace, unweighted, squares, live;

    // For `count` residuals that are worth so many independent `samples`.
    DEVICE Moments moments(int count, Real samples) const {
        Moments found;
        found.level = trace / (count * live);
        found.power = unweighted / (count * live);
        found.purity = trace > 0 ? squares / trace / trace : 0;
        const Real colour = fmax(found.purity - 1 / live, Real(1e-30));
        found.intensity = clamped((1 - found.purity / samples) / ((samples + 1) * colour), 0, 1);
        const Real by_chance = (live + samples) / (live * samples + 1);
        const Real limit = by_chance * CHANCE_MARGIN + CHANCE_TAIL / (live * samples);
        found.coloured = found.purity > limit && found.purity * live > LEAST_COLOUR;
        return found;
    }
};

// What makes the sums of `count` outer products a covariance of mean power 1.
DEVICE Real unit_scale(const Moments& found, int count) {
    return 1 / (count * found.level + Real(1e-30));
}

// From the traces of the third and the fourth power of the damped inverse.
DEVICE Real noise_floor_of(Real third, Real fourth) {
    return fmax(third / fourth - DAMPING, Real(0));
}

DEVICE Real loading_of(const Moments& found, Real floor, Real least_floors) {
    return fmax(fmax(fmin(found.intensity, 2 * floor), least_floors * floor), LEAST_LOADING);
}

// The steps by which an observation's powers are fitted; see `fit_pdp` in _pdp.py.

// The relative deviation of a measured power.
DEVICE Real chance_of(const Link& link) { return 1 / sqrt(link.snapshots); }

// The least that the periodogram of a port must show for a path that the delays have to cover.
DEVICE Real strong_path(const Link& link, Real strongest, Real floor) {
    return fmax(STRONG_PATH * strongest, floor * (1 + CLEAR_PATH * chance_of(link)));
}

// From the delay of the first such path.
DEVICE Real shift_for(const Link& link, Real first) {
    const Real resolution = Real(1) / (BLOCK * link.window_blocks);
    return fmax(fmin(first, EARLY_MARGIN) - EARLY_MARGIN - resolution + PREFIX, Real(0));
}

// From what the periodogram `found` at a delay, and its floor.
DEVICE Real first_guess(const Link& link, int delay, Real found, Real floor) {
    const Real prior = 1 / (1 + PRIOR_DECAY * squared(link.delay(delay) / PREFIX - PRIOR_CENTRE));
    const Real oversampling = 1 / (link.delay_step * BLOCK * link.window_blocks);
    const Real excess = found - floor * (1 + LIKELY_PATH * chance_of(link));
    return prior * fmax(excess, LEAST_GUESS * floor) / (link.window_pilots() * oversampling);
}

// The factors on a path's power and on the noise, from what was found over what was expected.
DEVICE Real path_growth(const Link& link, Real ratio) {
    return fmax(ratio / (1 + SCEPTICISM * chance_of(link)), FASTEST_DECAY);
}
DEVICE Real noise_growth(Real ratio) { return raised(fmax(ratio, tiny), NOISE_STEP); }

// See `has_structure` in _dtx.py.
struct Structure {
    Real trace, correlations;  // of the sample covariance
    Real peak, variance;       // of its periodogram

    DEVICE bool is_there(const Link& link) const {
        const Real ripple = link.window_pilots() * variance;
        return peak > link.peak_limit * trace || ripple > link.stationarity_limit * correlations;
    }
};

// What a layer's phases cost; see _cpe.py.

constexpr int angles = 32;  // ANGLES, which vectors and warps are laid out for

DEVICE Real upright_quartic(Real top) {
    const Real points = squared(top + 1);
    return Real(-0.6) * (points + 1) / (points - 1);
}

// One symbol's part of a row's sum, and what makes that a log likelihood; see `_quartic`.
DEVICE Cx quartic_of(Cx symbol, Real variance) {
    const Real blur = 1 + 2 * variance;
    const Cx tamed = symbol * (1 / sqrt(fmax(blur, power(symbol) / LARGEST_ENERGY)));
    const Cx square = tamed * tamed * (1 / blur);
    return square * square;
}
DEVICE Real quartic_weight(Real top) { return upright_quartic(top) * 2 / 3; }

// Of one row at one angle.
struct Score {
    Real misfit, torque, inertia;

    DEVICE Real refinement() const { return torque / (inertia + FINE_PRECISION); }
    // The angle costs the row's `evidence` times the log of this.
    DEVICE Real refined_misfit(Real evidence) const {
        return fmax(misfit - torque * refinement() + LEAST_MISFIT * evidence, Real(1e-30));
    }
};

DEVICE int step_between(int from, int to) {
    constexpr int half = angles / 2;
    return ((to - from + half) & (angles - 1)) - half;
}

DEVICE Real step_cost(int step) {
    return fabs(Real(step)) * (STEP_COST + SQUARED_STEP_COST * fabs(Real(step)));
}

// One of the steady slopes that are tried.
struct Drift {
    Real slope, likelihood;

    DEVICE Drift(int number) : slope(DRIFT_STEP * (number - DRIFTS / 2)) {
        likelihood = slope == 0 ? 0 : -DRIFT_COST - log1p(squared(slope / USUAL_DRIFT));
    }
    // A row that lies `lag` symbols from the DMRS.
    DEVICE void add(Cx quartic, Real lag) {
        likelihood += (quartic * radians(-4 * slope * lag)).re;
    }
};

DEVICE int angle_on_line(Real slope, Real lag) {
    return int(floor(slope * lag / STEP + Real(0.5)));
}

// What speaks against a path, gathered over its symbols. One that cannot be right is dropped.
struct Doubts {
    bool has_slipped = false;  // a whole quarter turn between two DMRS
    bool has_jumped = false;
    bool comes_near = false;  // to the DMRS's phase, at some data symbol

    DEVICE void add_step(int step) { has_jumped |= step > LARGEST_STEP || step < -LARGEST_STEP; }
    // `travelled` counts from the first DMRS.
    DEVICE void add_symbol(bool has_dmrs, bool has_data, int travelled, Real phase) {
        has_slipped |= has_dmrs && travelled != 0;
        comes_near |= has_data && fabs(phase) <= FALSE_FIT;
    }
    DEVICE bool reject(Real slope) const {
        return has_slipped || has_jumped || !comes_near || fabs(slope) > STEEPEST_SLOPE;
    }
};

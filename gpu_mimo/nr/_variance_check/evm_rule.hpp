// Holds the predicted variances against how well the symbols fit; see _evm.py.

struct EvmSums {
    Real size, loss, expected_loss, loss_variance, variance, power, quartic, overflow;

    // Sets each field to join(its own, the other's).
    template <class Join>
    DEVICE void merge(const EvmSums& other, Join join) {
        size = join(size, other.size);
        loss = join(loss, other.loss);
        expected_loss = join(expected_loss, other.expected_loss);
        loss_variance = join(loss_variance, other.loss_variance);
        variance = join(variance, other.variance);
        power = join(power, other.power);
        quartic = join(quartic, other.quartic);
        overflow = join(overflow, other.overflow);
    }
    DEVICE void add(const EvmSums& other) {
        merge(other, [](Real a, Real b) { return a + b; });
    }
};

// What some EVM sums say of each symbol that they counted, and the tests on that.
struct Means {
    EvmSums mean;
    Real top, unit, levels, size, fit, expected, fit_deviation, chance;
    bool counted, fits, misfits, is_gone;

    DEVICE Means(Real layer_top, const EvmSums& sums) : mean(sums), top(layer_top) {
        unit = unit_of(top);
        levels = top + 1;
        size = fmax(sums.size, Real(1));
        counted = sums.size > 0;
        const Real share = reciprocal(size);
        mean.merge(sums, [&](Real sum, Real) { return sum * share; });
        fit = 1 - mean.loss;
        expected = 1 - mean.expected_loss;
        fit_deviation = sqrt(sums.loss_variance) * share;
        chance = sqrt(share) / 2;
        fits = expected > SHOULD_FIT && fit > expected / 2;
        misfits = expected > SHOULD_FIT && fits_worse(SURE_DEVIATIONS);
        is_gone = misfits && !fits;
    }

    DEVICE bool fits_worse(Real deviations) const {
        return mean.loss > mean.expected_loss + deviations * fit_deviation;
    }

    DEVICE Real misfit(Real deviations) const {
        if (!fits_worse(deviations)) return 0;
        const Real ratio =
            fit > chance ? (mean.loss - mean.expected_loss) / fit : expected / chance - 1;
        return (is_gone && levels > 4 ? 2 : 1) * squared(2 * unit / pi) *
               log1p(fmax(ratio, Real(0)));
    }

    DEVICE Real scattered() const {
        if (!misfits) return 0;
        const Real hit = clamped(1 - fit / expected, 0, 1);
        const Real cubed_deviations = mean.overflow * levels * unit / OVERFLOW_SHARE;
        return 2 * raised(hit * squared(cubed_deviations), Real(1) / 3);
    }

    DEVICE Real wrong_power() const {
        if (!counted || fits) return 0;
        const Real signal = fmax(mean.power - mean.variance, Real(0));
        const Real deviation = sqrt((QAM_POWER_VARIANCE + 3 * mean.variance) / size);
        if (!(fabs(signal - 1) > SURE_DEVIATIONS * deviation)) return 0;
        if (signal > 1) return mean.overflow > mean.variance / 2 ? signal - 1 : 0;
        return squared(1 - sqrt(signal));
    }

    DEVICE Real alignment(Real deviations) const {
        const Real deviation = sqrt(Real(1.5) / size) * squared(1 + 2 * mean.variance);
        return (mean.quartic - deviations * deviation) / upright_quartic(top);
    }

    DEVICE Real turned() const {
        return is_gone ? squared(acos(clamped(alignment(1), -1, 1)) / 4) : 0;
    }

    DEVICE Real unforeseen(Real deviations) const {
        return fmax(fmax(misfit(deviations), scattered()), fmax(wrong_power(), turned()));
    }

    DEVICE bool has_lost_phase() const {
        return !fits && alignment(misfits ? 0 : 3) < LEAST_ALIGNMENT;
    }
};

// A symbol's variance v becomes factor v + added.
struct Doubt {
    Real factor, added;
};

// On one row of a layer.
struct RowCheck {
    bool unturned;
    Real top, unforeseen, least_added, dropped_turn;

    DEVICE RowCheck(const Means& slot, bool is_swapped, const EvmSums& row, Real phase) {
        const bool is_lost = slot.has_lost_phase() || is_swapped;
        unturned = is_lost || slot.is_gone;
        top = slot.top;
        unforeseen = Means(top, row).unforeseen(SYMBOL_DEVIATIONS);
        least_added = is_lost ? 1 + slot.mean.power : 0;
        dropped_turn = unturned ? phase * phase : 0;
    }

    DEVICE Doubt on(const EvmSums& tile) const {
        const Means means(top, tile);
        const Real extra = fmax(unforeseen, means.unforeseen(SURE_DEVIATIONS));
        const Real usual = means.mean.variance;
        return {1 + (usual > 0 ? extra / (2 * fmax(usual, Real(1e-30))) : 0),
                fmax(extra / 2, least_added) + dropped_turn};
    }
};

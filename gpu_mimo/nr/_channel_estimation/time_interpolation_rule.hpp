// Whether a layer is there, and its way from the DMRS to every symbol; see
// _time_interpolation.py and _doppler.py.

// See `independent_antennas` in _dtx.py.
DEVICE Real independent_antennas(const Link& link, Real purity, Real samples) {
    const Real unbiased = (purity * samples - 1) / fmax(samples - purity, Real(1e-3));
    const Real even = Real(1) / link.antennas;
    const Real white = (1 + CHANCE_PURITY / samples) * even;
    return 1 / fmin(even + sqrt(fmax(unbiased - white, Real(0))), Real(1));
}

// The PDP of a layer's observation.
struct Layer {
    const Link& link;
    Real noise, shift;
    bool is_structured;
    const Real *own, *partner;  // the powers of its paths, and of those of its partner port

    DEVICE Real total(const Real* powers) const {
        return sum_of(link.delays, [&](int d) { return powers[d]; });
    }

    // Of one DMRS's estimate, from the `mean` over a window; 0 if the layer is absent.
    DEVICE Real snr(FilterQuality mean, Real witnesses) const {
        const Real found = mean.captured / (mean.noise + tiny) - Real(1) / link.occasions;
        const Real own_power = total(own);
        const Real partner_power = total(partner);
        const Real trials = link.repeats * (is_structured ? link.antennas : witnesses);
        const bool vouched = is_structured && own_power > DOMINANT * partner_power;
        const Real chance = TAIL_DEVIATIONS / sqrt(trials) + TAIL_SKEW / trials;
        const Real overfit = vouched ? 0 : OVERFIT * raised(trials, -OVERFIT_DECAY);
        const Real leakage = LEAKAGE * (partner_power / noise) / (mean.noise + tiny);
        return found > chance + overfit + fmin(leakage, MOST_LEAKAGE) ? found : 0;
    }

    DEVICE void delays(Real& mean, Real& spread) const {
        const Real floor = 2 * noise / (link.window_pilots() * sqrt(link.snapshots));
        auto kept = [&](int d) { return own[d] > floor ? own[d] : 0; };
        const Real unit = 1 / (sum_of(link.delays, kept) + tiny);
        mean = sum_of(link.delays, [&](int d) { return kept(d) * unit * link.delay(d); });
        auto moment = [&](int d) { return kept(d) * unit * squared(link.delay(d) - mean); };
        spread = sqrt(sum_of(link.delays, moment));
        mean += shift;
    }
};

// A layer's correlation from one DMRS to the next, from its sums over all probes.
DEVICE Cx correlation_of(const Link& link, const Fading& sums, Real observation_noise) {
    if (link.occasions == 1) return {1, 0};
    const Real products = Real(link.occasions - 1) * link.antennas;  // on each probe
    const Real signal = sums.power - sums.noise * observation_noise * products;
    const Real size = hypot(sums.lagged_re, sums.lagged_im);
    return Cx{sums.lagged_re, sums.lagged_im} * (1 / fmax(fmax(signal, size), tiny));
}

// In radians per symbol.
struct Rates {
    Real offset, spread;

    DEVICE Rates(const Link& link, Cx correlation) {
        const Real likeness = hypot(correlation.re, correlation.im);
        offset = atan2(correlation.im, correlation.re) / link.dmrs_gap;
        spread = sqrt(8 * fmax(1 - sqrt(likeness), Real(0))) / link.dmrs_gap;
    }
};

// The DMRS of a slow channel are equal to within the noise, which may be 60 dB down. Single
// precision cannot solve for their weights, so this one small system is in double.
typedef double Wide;

// J0(x), by way of 1 - cos(x) = 2 sin(x / 2)^2, which keeps the digits of a small x.
DEVICE Wide clarke(Real x) {
    Real fall = 0;
    UNROLLED
    for (int n = 0; n < ARRIVALS; ++n) {
        const Real cosine = radians(pi * (n + Real(0.5)) / (2 * ARRIVALS)).re;
        fall += squared(radians(x * cosine / 2).im);
    }
    return 1 - Wide(fall * 2 / ARRIVALS);
}

// The Wiener filter in time for one symbol. DMRS beyond the last are independent of all others.
struct TimeFilter {
    static constexpr int most = MOST_OCCASIONS;
    Wide among[most][most], towards[most], weights[most];

    // at_lag(n) is the channel's correlation over n half symbols.
    template <class Correlation>
    DEVICE TimeFilter(const Link& link, int symbol, Real snr, Correlation at_lag) {
        auto between = [&](Real one, Real other) { return at_lag(int(2 * fabs(one - other))); };
        const int last = link.occasions - 1;
        UNROLLED
        for (int i = 0; i < most; ++i) {
            const Real time = link.dmrs_time(least(i, last));
            const Wide with_symbol = between(time, symbol);
            towards[i] = i <= last ? with_symbol : 0;
            among[i][i] = 1;
            UNROLLED
            for (int j = 0; j < i; ++j) {
                const Wide with_other = between(time, link.dmrs_time(least(j, last)));
                among[i][j] = among[j][i] = i <= last ? with_other : 0;
            }
        }
        const Real noise = 1 / clamped(snr, 1 / SNR_LIMIT, SNR_LIMIT);
        solve(noise, snr > 0 ? 1 + noise / link.occasions : 0);
    }

    DEVICE void solve(Wide noise, Wide gain) {
        Wide system[most][most + 1];
        UNROLLED
        for (int i = 0; i < most; ++i) {
            UNROLLED
            for (int j = 0; j < most; ++j) system[i][j] = among[i][j] + (i == j ? noise : 0);
            system[i][most] = towards[i];
        }
        UNROLLED
        for (int pivot = 0; pivot < most; ++pivot) {
            const Wide inverse = 1 / system[pivot][pivot];
            UNROLLED
            for (int j = pivot + 1; j <= most; ++j) {
                system[pivot][j] *= inverse;
                UNROLLED
                for (int i = 0; i < most; ++i)
                    if (i != pivot) system[i][j] -= system[i][pivot] * system[pivot][j];
            }
        }
        UNROLLED
        for (int i = 0; i < most; ++i) weights[i] = system[i][most] * gain;
    }

    DEVICE TimeQuality quality() const {
        Wide matched = 0, signal_gain = 0, noise_gain = 0;
        UNROLLED
        for (int i = 0; i < most; ++i) {
            matched += weights[i] * towards[i];
            noise_gain += weights[i] * weights[i];
            UNROLLED
            for (int j = 0; j < most; ++j) signal_gain += weights[i] * among[i][j] * weights[j];
        }
        return {Real(matched), Real(signal_gain), Real(noise_gain)};
    }

    // With the turn of the frequency offset.
    DEVICE Cx weight(const Link& link, int symbol, int occasion, Real offset) const {
        return radians(offset * (symbol - link.dmrs_time(occasion))) * Real(weights[occasion]);
    }
};

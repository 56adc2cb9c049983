// A receiver's settings, and the records that other rules share.

// Half the distance between a constellation's neighbouring points.
DEVICE Real unit_of(Real top) { return sqrt(Real(1.5) / (top * (top + 2))); }

// A receiver's settings and the grid's shape, as _kernel_settings.py packs them.
struct Link {
    int antennas, layers, blocks, symbols, rows;
    int grid_symbols, grid_subcarriers, first_symbol, first_subcarrier;
    int dmrs_type, groups, length, occasions, observations, per_block;  // of the DMRS
    int declared;  // a bit for each port of a user
    int windows, window_blocks, window_stride, shares;
    int delays, early_delays;
    int first_sampled, sampled_step, sampled_blocks, predictors;
    int fading_stride, phase_stride, elements, reject;
    int swappable;             // a bit for each layer
    int with_data, with_dmrs;  // and for each symbol
    int dmrs_starts[MOST_OCCASIONS];
    int data_symbols[MOST_SYMBOLS], data_masks[MOST_SYMBOLS], first_elements[MOST_SYMBOLS];
    int sources[MOST_LAYERS], covers[MOST_LAYERS], tops[MOST_LAYERS];
    int first_places[MOST_LAYERS], place_steps[MOST_LAYERS];
    Real snapshots, repeats, peak_limit, stationarity_limit, dmrs_gap, delay_step;

    DEVICE int subcarriers() const { return BLOCK * blocks; }
    DEVICE int columns() const { return occasions * antennas; }  // of an observation
    DEVICE int window_pilots() const { return per_block * window_blocks; }
    DEVICE int samples() const { return per_block * observations * occasions; }  // in a block
    DEVICE int sampled_windows() const { return (windows - 1) / window_stride + 1; }
    DEVICE bool has_users(int observation) const { return declared >> 2 * observation & 3; }
    DEVICE Real despreading_gain() const { return observations; }
    // See _noise_estimation/_irc.py. The `overlap` is a sum over the observations.
    DEVICE Real independent_samples(Real overlap) const {
        return occasions * squared(observations * per_block) / overlap;
    }

    DEVICE int window_start(int window) const {
        return least(WINDOW_STEP * window, blocks - window_blocks);
    }
    DEVICE int owner_of(int block) const {
        return least((block - MARGIN) / WINDOW_STEP, windows - 1);
    }
    DEVICE int block_in_window(int block) const { return block - window_start(owner_of(block)); }

    // Of a pilot of CDM group 0.
    DEVICE int subcarrier_of(int pilot) const {
        return dmrs_type == 1 ? 2 * pilot : 6 * (pilot >> 1) + (pilot & 1);
    }
    // In subcarriers from the middle of a window's pilots.
    DEVICE Real position(int pilot) const {
        return subcarrier_of(pilot) - Real(subcarrier_of(window_pilots() - 1)) / 2;
    }
    DEVICE Real delay(int n) const { return n * delay_step - PREFIX; }

    DEVICE Real dmrs_time(int occasion) const {
        return dmrs_starts[occasion] + Real(length - 1) / 2;
    }
    DEVICE Real unit(int layer) const { return unit_of(tops[layer]); }
    // Where a resource element of the allocation begins in the grid.
    DEVICE Offset in_grid(int slot, int symbol, int subcarrier) const {
        const Offset line = Offset(slot) * grid_symbols + first_symbol + symbol;
        return (line * grid_subcarriers + first_subcarrier + subcarrier) * antennas;
    }
};

// Of one block's residuals; see _core/shrinkage.py.
struct Moments {
    Real level, purity, intensity;
    Real coloured;  // 1 or 0
    Real power;     // at an antenna, before the weights
};

// Draws a block's level towards the mean of all; see `_steadied` in _noise_estimation/_irc.py.
struct Steadying {
    Real mean, pull;

    // `scatter` is the sum of the levels' squared distances from their mean, over its square.
    static DEVICE Steadying from(const Link& link, Real independent, Real mean, Real scatter) {
        return {mean, fmin(link.blocks / (independent * link.antennas * scatter + tiny), Real(1))};
    }

    DEVICE Real of(Real level) const { return fmax(level + (mean - level) * pull, LEAST_LEVEL); }
};

// The Wiener filter of one layer and one subcarrier of a window, over its observation's noise.
struct FilterQuality {
    Real captured, noise;
};

// That in time, for one symbol; see Interpolation in _channel_estimation/_doppler.py.
struct TimeQuality {
    Real matched, signal_gain, noise_gain;

    // How much of the layer's power both filters account for, over the observation's noise.
    DEVICE Real explained(const Link& link, FilterQuality across) const {
        const Real signal = across.captured - across.noise / link.occasions;
        return 2 * matched * across.captured - signal_gain * signal;
    }
};

// Sums over probes, for a layer's correlation from one DMRS to the next.
struct alignas(16) Fading {
    Real lagged_re, lagged_im, power;
    Real noise;  // of the FilterQuality
};

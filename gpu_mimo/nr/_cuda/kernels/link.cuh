// What the receiver's kernels share. Each kernel names the array code that it is tested against,
// and the names in capitals are that code's constants; see ../programs.py.
//
// Powers are relative to the square of the slot's peak. A row is one of the allocation's symbols
// that hold data.

constexpr Real pi = Real(3.14159265358979323846);

// Half the distance between a constellation's neighbouring points.
DEVICE Real unit_of(Real top) { return sqrt(Real(1.5) / (top * (top + 2))); }

// A receiver's settings and the grid's shape, as ../settings.py packs them.
struct Link {
    int antennas, layers, blocks, symbols, rows;
    int grid_symbols, grid_subcarriers, first_symbol, first_subcarrier;
    int groups, length, occasions, observations, per_block;  // of the DMRS
    int declared;                                            // a bit for each port of a user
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
    Real snapshots, repeats, peak_limit, stationarity_limit, dmrs_gap;

    DEVICE int subcarriers() const { return BLOCK * blocks; }
    DEVICE int columns() const { return occasions * antennas; }  // of an observation
    DEVICE int window_pilots() const { return per_block * window_blocks; }
    DEVICE int samples() const { return per_block * observations * occasions; }  // in a block
    DEVICE Real despreading_gain() const { return observations; }

    DEVICE int window_start(int window) const {
        return least(HOP * window, blocks - window_blocks);
    }
    DEVICE int owner_of(int block) const { return least((block - MARGIN) / HOP, windows - 1); }
    DEVICE int block_in_window(int block) const { return block - window_start(owner_of(block)); }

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

// What `learn` finds in one observation; see Profile in ../../_estimation/_delay.py.
struct Profile {
    Real noise, shift;
    Real structured;  // 1 or 0
    Real overlap;     // its part of that in `independent_samples`
    Real powers[2][MOST_DELAYS];
};

// Of one block's residuals; see _core/shrinkage.py.
struct Moments {
    Real level, purity, intensity;
    Real coloured;  // 1 or 0
    Real power;     // at an antenna, before the weights
};

// The Wiener filter of one layer and one subcarrier of a window, over its observation's noise.
struct FilterQuality {
    Real captured, noise;
};

// One block's sums for a layer's correlation from one DMRS to the next.
struct Fading {
    Real lagged_re, lagged_im, power, noise;
};

// A layer's course through the slot; see Interpolation in ../../_estimation/_doppler.py.
struct Course {
    Real power, noise, offset;
    Real swapped;  // 1 or 0
    Real matched[MOST_SYMBOLS], signal_gain[MOST_SYMBOLS], noise_gain[MOST_SYMBOLS];
};

static_assert(sizeof(Profile) == PROFILE_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(Moments) == MOMENTS_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(Fading) == FADING_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(Course) == COURSE_SIZE * sizeof(Real), "../buffers.py sizes the records");

// Bits of what `observe` notes for each antenna.
constexpr unsigned char heard = 1, hopeless = 2;

DEVICE Cx conjugate(Cx z) { return {z.re, -z.im}; }
DEVICE Cx times_i(Cx z) { return {-z.im, z.re}; }
DEVICE Real squared(Real x) { return x * x; }
DEVICE Real clamped(Real x, Real low, Real high) { return fmin(fmax(x, low), high); }
DEVICE Real raised(Real x, Real exponent) { return exp(log(x) * exponent); }

// exp(i pi x). Half turns need no long reduction of the argument, as radians do.
DEVICE void sine_and_cosine(float x, float& s, float& c) { sincospif(x, &s, &c); }
DEVICE void sine_and_cosine(double x, double& s, double& c) { sincospi(x, &s, &c); }
DEVICE Cx half_turns(Real x) {
    Cx z;
    sine_and_cosine(x, z.im, z.re);
    return z;
}
DEVICE Cx radians(Real x) { return half_turns(x * (1 / pi)); }

DEVICE int lane_in_warp() { return threadIdx.x % 32; }

// The sum of term(0) to term(count - 1), in every lane of a warp.
template <class Term>
DEVICE Real warp_sum(int count, Term term) {
    Real sum = 0;
    for (int n = lane_in_warp(); n < count; n += 32) sum += term(n);
    return sum_over<32>(sum);
}

// 1 over a slot's peak, from the peaks of its blocks.
DEVICE Real slot_scale(const Link& link, const Real* peaks, int slot) {
    Real peak = tiny;
    for (int block = lane_in_warp(); block < link.blocks; block += 32)
        peak = fmax(peak, peaks[slot * link.blocks + block]);
    return 1 / max_over<32>(peak);
}

// Whether any of a slot's windows has a suppressor, so that its pilots are fitted a second time.
DEVICE bool is_refitted(const Link& link, const bool* suppressed, int slot) {
    bool any = false;
    for (int window = lane_in_warp(); window < link.windows; window += 32)
        any |= suppressed[slot * link.windows + window];
    return __any_sync(whole_warp, any);
}

// A window's suppressor, or null for the identity.
DEVICE const Cx* suppressor_of(const Link& link, const bool* suppressed, const Cx* suppressors,
                               int slot, int window) {
    const int index = slot * link.windows + window;
    if (!suppressed || !suppressed[index]) return nullptr;
    return suppressors + Offset(index) * link.antennas * link.antennas;
}

// One antenna's entries of some vectors, whose entries lie `stride` apart, after a suppressor.
template <int Count>
DEVICE void through(const Link& link, const Cx* suppressor, const Cx* const (&vectors)[Count],
                    int stride, int antenna, Cx (&found)[Count]) {
#pragma unroll
    for (int n = 0; n < Count; ++n) found[n] = suppressor ? Cx{0, 0} : vectors[n][antenna * stride];
    if (!suppressor) return;
#pragma unroll 4
    for (int from = 0; from <= antenna; ++from) {
        const Cx entry = suppressor[from * link.antennas + antenna];
        Cx values[Count];
#pragma unroll
        for (int n = 0; n < Count; ++n) values[n] = vectors[n][from * stride];
#pragma unroll
        for (int n = 0; n < Count; ++n) add_product(found[n], entry, values[n]);
    }
}

// See `independent_samples` in ../../_estimation/_disturbance.py.
DEVICE Real independent_samples(const Link& link, const Profile* profiles) {
    Real overlap = 0;
    for (int n = 0; n < link.observations; ++n) overlap += profiles[n].overlap;
    return link.occasions * squared(link.observations * link.per_block) / overlap;
}

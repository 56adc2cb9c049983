// What the receiver's kernels share. Each kernel names the array code that it is tested against,
// and the names in capitals are that code's constants; see _cuda/programs.py.
//
// Powers are relative to the square of the slot's peak. A row is one of the allocation's symbols
// that hold data.

// What `fit_pdp` finds in one observation; see Profile in _channel_estimation/_pdp.py.
struct Profile {
    Real noise, shift;
    Real structured;  // 1 or 0
    // Its part of that in `independent_samples`: as a mean over a window's blocks, and for each of
    // the lower half.
    Real overlap, overlaps[WINDOW / 2];
    Real powers[2][MOST_DELAYS];
};

// What interpolation in time knows of a layer.
struct LayerModel {
    Real power, noise, offset;
    Real swapped;  // 1 or 0
    TimeQuality qualities[MOST_SYMBOLS];
};

// For the levels of a slot's Moments, and for their powers.
struct Steadyings {
    Steadying level, power;
};

static_assert(sizeof(Steadyings) == STEADYINGS_SIZE * sizeof(Real),
              "../buffers.py sizes the records");
static_assert(sizeof(Profile) == PROFILE_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(Moments) == MOMENTS_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(Fading) == FADING_SIZE * sizeof(Real), "../buffers.py sizes the records");
static_assert(sizeof(LayerModel) == LAYER_MODEL_SIZE * sizeof(Real),
              "../buffers.py sizes the records");

// Bits of what `estimate_pilots` notes for each antenna.
constexpr unsigned char heard = 1, hopeless = 2;

// Whether an antenna may hold only zeros on a resource block's symbol; see _dropouts.py.
enum Dropout : unsigned char { none_silent, silent, silent_whitened };

DEVICE bool is_zero(Cx z) { return (z.re == 0) & (z.im == 0); }

// A lane's share of the resource blocks of the widest carrier.
constexpr int blocks_in_flight = 9;

constexpr int most_joined = 4;
static DEVICE Real* block_votes() {
    alignas(16) __shared__ Real votes[most_joined * THREADS / 32];
    return votes;
}

// Every thread gets the sums, or the greatest, of all THREADS' values.
template <bool Sum, int Count>
DEVICE void join_over_block(Real (&values)[Count]) {
    static_assert(Count <= most_joined);
    constexpr int warps = THREADS / 32;
    Real* votes = block_votes();
    UNROLLED
    for (Real& x : values) x = Sum ? sum_over<32>(x) : max_over<32>(x);
    __syncthreads();
    UNROLLED
    for (int n = 0; n < Count; ++n)
        if (lane_in_warp() == 0) votes[n * warps + threadIdx.x / 32] = values[n];
    __syncthreads();
    UNROLLED
    for (int n = 0; n < Count; ++n) {
        values[n] = votes[n * warps];
        UNROLLED
        for (int at = n * warps + 1; at < (n + 1) * warps; ++at)
            values[n] = Sum ? values[n] + votes[at] : fmax(values[n], votes[at]);
    }
}
template <int Count>
DEVICE void sum_over_block(Real (&values)[Count]) {
    join_over_block<true>(values);
}
template <int Count>
DEVICE void max_over_block(Real (&values)[Count]) {
    join_over_block<false>(values);
}

// Copies by all THREADS, with all loads in flight at once.
template <int Count, class Item>
DEVICE void stage(const Item* __restrict__ from, Item* to) {
    constexpr int turns = ceil_div(Count, THREADS);
    Item items[turns];
    UNROLLED
    for (int n = 0; n < turns; ++n) items[n] = from[least(n * THREADS + threadIdx.x, Count - 1)];
    UNROLLED
    for (int n = 0; n < turns; ++n)
        if (n * THREADS + threadIdx.x < Count) to[n * THREADS + threadIdx.x] = items[n];
}

// Whether any of a slot's windows has a suppressor, so that its pilots are fitted a second time.
DEVICE bool is_refitted(const Link& link, const bool* suppressed, int slot) {
    return sum_of(link.windows, [&](int n) { return suppressed[slot * link.windows + n]; }) > 0;
}

// A window's suppressor, or null for the identity.
DEVICE const Cx* suppressor_of(const Link& link, const bool* suppressed, const Cx* suppressors,
                               int slot, int window) {
    const int index = slot * link.windows + window;
    if (!suppressed || !suppressed[index]) return nullptr;
    return suppressors + Offset(index) * link.antennas * link.antennas;
}

// One antenna's entries of some vectors, after a suppressor.
template <int Count>
DEVICE void through(const Link& link, const Cx* suppressor, const Cx* const (&vectors)[Count],
                    int antenna, Cx (&found)[Count]) {
#pragma unroll
    for (int n = 0; n < Count; ++n) found[n] = suppressor ? Cx{0, 0} : vectors[n][antenna];
    if (!suppressor) return;
#pragma unroll 4
    for (int from = 0; from <= antenna; ++from) {
        const Cx entry = suppressor[from * link.antennas + antenna];
        Cx values[Count];
#pragma unroll
        for (int n = 0; n < Count; ++n) values[n] = vectors[n][from];
#pragma unroll
        for (int n = 0; n < Count; ++n) add_product(found[n], entry, values[n]);
    }
}

// Of one of the allocation's blocks.
DEVICE Real independent_samples(const Link& link, const Profile* profiles, int block) {
    const int place = link.block_in_window(block);
    const int lower = least(place, link.window_blocks - 1 - place);
    auto overlap = [&](int n) { return profiles[n].overlaps[lower]; };
    return link.independent_samples(sum_of<1>(link.observations, overlap));
}

// Their harmonic mean over a window.
DEVICE Real independent_samples(const Link& link, const Profile* profiles) {
    auto overlap = [&](int n) { return profiles[n].overlap; };
    return link.independent_samples(sum_of<1>(link.observations, overlap));
}

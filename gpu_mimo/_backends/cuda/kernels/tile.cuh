// How a team of threads holds one system. The names are those of docs/method.md.
//
// The team is ROW_LANES x COLUMN_LANES threads: a part of a warp for small systems, a warp for
// middling ones, and a block for large ones. Thread (r, c) has a tile of the stack in registers:
// the rows r, r + ROW_LANES, ... of the columns c, c + COLUMN_LANES, ... Dealing the columns out in
// turns keeps every thread at work as they finish. Indices into a tile are constants once loops
// are unrolled.

constexpr int team = ROW_LANES * COLUMN_LANES, teams = THREADS / team;
constexpr int upper = ceil_div(ANTENNAS, ROW_LANES), lower = ceil_div(COLUMNS, ROW_LANES);
constexpr int slots = ceil_div(COLUMNS, COLUMN_LANES), padded_columns = slots * COLUMN_LANES;
constexpr bool cancels = CANCELS, mmse = MMSE;
constexpr bool crowded = slots * upper > 16;  // the tile leaves few registers to spare

DEVICE int team_in_block() { return teams > 1 ? threadIdx.x / team : 0; }

// The lower rows that can be other than 0 in a slot's columns.
DEVICE constexpr int lower_in(int slot) {
    return cancels ? lower : least(ceil_div((slot + 1) * COLUMN_LANES, ROW_LANES), lower);
}

// The lower block is a triangle when its rows and columns are in the order of the steps. It is
// stored by columns, each filled up to a multiple of STREAM_LANES.
DEVICE constexpr int block_start(int step) {
    const int strips = step / STREAM_LANES;
    return STREAM_LANES *
           (STREAM_LANES * (strips * (strips + 1) / 2) + step % STREAM_LANES * (strips + 1));
}

// Where half a warp holds two columns, they are stored interleaved, and so in different banks.
constexpr bool woven = ROW_LANES < 16 && STREAM_LANES > 1;

// What cancellation needs; see Feedback in ../../array/cancellation.py.
struct Feedback {
    Real from_symbol, noise, own_error, own_bias, least_bias, unit, top;
};

// What received vectors need beside the columns. Each array is in the order of the steps.
struct alignas(16) Solver {
    Cx block[block_start(COLUMNS + (woven && COLUMNS % 2))];
    Real inverse_energy[COLUMNS], gain[COLUMNS];
    Real late_scale;  // the part of the common scale that the columns are not multiplied by
#if CANCELS
    Feedback feedback[COLUMNS];
    int stream[COLUMNS], step[COLUMNS];  // each the other's inverse
#endif

    DEVICE Cx& place_of(int step, int at) {
        return block[woven ? block_start(step & ~1) + 2 * at + (step & 1) : block_start(step) + at];
    }
    DEVICE Cx entry(int step, int at) const {
        if (!woven) return block[block_start(step) + at];
        const Pair pair = ((const Pair*)block)[block_start(step & ~1) / 2 + at];
        return step & 1 ? pair.part[1] : pair.part[0];
    }

#if CANCELS
    DEVICE int stream_at(int at) const { return stream[at]; }
    DEVICE int step_of(int k) const { return k < COLUMNS ? step[k] : k; }
#else
    DEVICE int stream_at(int at) const { return at; }
    DEVICE int step_of(int k) const { return k; }
#endif
};

// One row lane's part of a pivot's energy above and below, without its diagonal entry, and of the
// rank tolerance.
struct alignas(16) Measures {
    Real energy, below, tolerance;
};

// Two pivots take turns, so that a step needs one barrier.
struct EliminationSpace {
    Pair pivots[2][ceil_div(upper + lower, 2)][ROW_LANES];
    Measures measures[2][team > 32 ? ROW_LANES : 1];
    Real scale[COLUMNS], energy[COLUMNS], diagonal[COLUMNS];  // by stream
    Real snr[lower * ROW_LANES], strength[cancels ? padded_columns : 1];
    Real signal[COLUMNS], dependence_weight[COLUMNS];  // by step
    Real sigma, common_scale;
    bool again, idle;  // in a second pass; and only to keep the rest of the warp company
};

// A batch of vectors' coefficients. The odd pitch spreads vectors over the banks.
struct SubstitutionSpace {
    Pair coefficients[BATCH][ceil_div(COLUMNS, 2) | 1];
};

// A team's part of the batch. Teams beyond the batch repeat its last system, and write nothing.
struct Assignment {
    unsigned system, share;
    bool live;

    DEVICE void choose(const Shares& shares) {
        const unsigned id = blockIdx.x * teams + team_in_block();
        system = shares.count.quotient(id);
        share = id - system * shares.count.value;
        live = system < shares.grid.systems;
        system = live ? system : shares.grid.systems - 1;
    }
};

struct Unpadded {
    Solver solver;
    union {
        EliminationSpace elimination;
        SubstitutionSpace substitution;
    };
    Assignment assignment;  // here and not in registers, which the elimination needs
    Real votes[ceil_div(team, 32)];
};

// The teams in a warp start in different banks.
constexpr int first_bank = team < 2 ? 16 : team < 16 ? 8 * team : 0;
struct Shared : Unpadded {
    char padding[teams > 1 && first_bank ? 128 - (sizeof(Unpadded) - first_bank) % 128 : 16];
};

// Sums each of N values over 2 `Distance` row lanes. At every exchange a lane keeps half of its
// values and gives the others away, which takes far fewer shuffles than summing them all in every
// lane.
template <int N, int Distance = ROW_LANES / 2>
struct Scatter {
    static constexpr int half = ceil_div(N, 2);
    using Next = Scatter<half, Distance / 2>;
    static constexpr int kept = Next::kept;

    // Which value lane r is left with in place i, or -1; and the reverse.
    static DEVICE int origin(int r, int i) {
        const int inner = Next::origin(r, i), index = inner + (r & Distance ? half : 0);
        return inner >= 0 && index < N ? index : -1;
    }
    static DEVICE constexpr int lane_of(int n) {
        return n / half * Distance + Next::lane_of(n % half);
    }
    static DEVICE constexpr int place_of(int n) { return Next::place_of(n % half); }

    static DEVICE void sum(Real* x, int r) {
        const bool high = r & Distance;
#pragma unroll
        for (int i = 0; i < half; ++i) {
            const bool paired = i + half < N;
            const Real kept = paired && high ? x[i + half] : x[i];
            x[i] =
                kept + __shfl_xor_sync(whole_warp, paired && !high ? x[i + half] : x[i], Distance);
        }
        Next::sum(x, r);
    }
};

template <int N>
struct Scatter<N, 0> {
    static constexpr int kept = N;
    static DEVICE int origin(int, int i) { return i; }
    static DEVICE constexpr int lane_of(int) { return 0; }
    static DEVICE constexpr int place_of(int n) { return n; }
    static DEVICE void sum(Real*, int) {}
};

struct Tile {
    Cx x[slots][upper + lower];
    int lane, r, c;

    DEVICE Tile() { locate(threadIdx.x); }
    DEVICE void locate(unsigned thread) {
        lane = thread % team;
        r = lane % ROW_LANES;
        c = lane / ROW_LANES;
    }

    // The same place again, by a way that the compiler cannot see through. Else it keeps addresses
    // from one phase for a later one, in registers that the tile needs, and spills.
    DEVICE void forget_addresses() {
        if (crowded) locate(__shfl_xor_sync(whole_warp, threadIdx.x, 0));
    }

    DEVICE int row(int v) const { return v * ROW_LANES + r; }
    DEVICE int column(int slot) const { return slot * COLUMN_LANES + c; }
    DEVICE bool has_row(int v) const {
        return (v + 1) * ROW_LANES <= ANTENNAS || row(v) < ANTENNAS;
    }
    DEVICE bool has_column(int slot) const {
        return (slot + 1) * COLUMN_LANES <= COLUMNS || column(slot) < COLUMNS;
    }

    template <int RowStep, int ColumnStep>
    DEVICE void load(const Cx* __restrict__ matrix) {
        matrix += unsigned(r * RowStep + c * ColumnStep);
#pragma unroll
        for (int v = 0; v < upper; ++v)
#pragma unroll
            for (int q = 0; q < slots; ++q)
                x[q][v] = has_row(v) && has_column(q)
                              ? matrix[v * ROW_LANES * RowStep + q * COLUMN_LANES * ColumnStep]
                              : Cx{0, 0};
    }

    DEVICE void save(Cx* columns) const {
        columns += c * ANTENNAS + r;
#pragma unroll
        for (int q = 0; q < slots; ++q)
#pragma unroll
            for (int v = 0; v < upper; ++v)
                if (has_row(v) && has_column(q))
                    columns[q * COLUMN_LANES * ANTENNAS + v * ROW_LANES] = x[q][v];
    }

    DEVICE void weigh(const Real* __restrict__ weights, Real scale = 1) {
#pragma unroll
        for (int v = 0; v < upper; ++v) {
            const Real weight = weights && has_row(v) ? weights[row(v)] * scale : scale;
#pragma unroll
            for (int q = 0; q < slots; ++q) x[q][v] = x[q][v] * weight;
        }
    }

    DEVICE void clear_upper(int slot) {
#pragma unroll
        for (int v = 0; v < upper; ++v) x[slot][v] = {0, 0};
    }
};

DEVICE Shared& team_memory() {
    __shared__ Shared all[teams];
    return all[team_in_block()];
}

// Ends an elimination. The columns take the weights, if any, and the scale that every received
// vector would need.
DEVICE void scale_for_vectors(Tile& tile, const Shared& shared, const Real* weights) {
    const Real common_scale = shared.elimination.common_scale;
    if (__any_sync(whole_warp, weights || common_scale != 1)) {
        tile.forget_addresses();
        tile.weigh(weights, common_scale / shared.solver.late_scale);
    }
    meet<team>();  // the elimination's space is free
}

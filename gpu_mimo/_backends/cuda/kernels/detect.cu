// Projection elimination. The rules, and the names, are those of docs/method.md.
//
// `eliminate` gives each system a team per channel column and `seats` more for received vectors.
// In each step the pivot's team publishes its column in shared memory and all later teams remove
// it from theirs. Two buffers take turns, so a step needs one barrier. Vectors beyond `seats` take
// further passes, in which the columns are published again from the registers they never left.
//
// `apply` takes received vectors through columns that `eliminate` saved.

// Rows of one lane lie together, for 16-byte loads; an odd count of those spreads lanes over banks.
constexpr int pitch = single ? ((rows + 1) / 2 | 1) * 2 : rows | 1;

struct alignas(16) Published {
    Cx entries[FOLD * pitch];
    Real inverse_energy, dependence_weight;
};

struct Notes {
    Real peak[COLUMNS], snr[COLUMNS], strength[COLUMNS];
    bool dependent_stream[COLUMNS];
};

// What a channel column's team knows about its stream.
struct Stream {
    Real scale, noise, energy, diagonal;
    Real inverse_energy, own_bias, cross_error, dependence;
    int step;
};

// The power of two that brings x near 1, as far as normal numbers go.
__device__ __forceinline__ Real reciprocal_power(Real x) {
    constexpr int reach = single ? 126 : 1022;
    int exponent;
    frexp(x, &exponent);
    return ldexp(Real(1), exponent > reach ? -reach : exponent < -reach ? reach : -exponent);
}

// Measure a column that has become final, and finish it if it is `mine`. Returns its alarm.
__device__ __forceinline__ Real take(Column& column, Stream& me, int k, bool mine,
                                     const Notes& notes) {
    Real below = 0, weighted = 0;
#pragma unroll
    for (int v = 0; v < lower; ++v) {
        const int i = v * FOLD + column.lane;
        below += power(column.x[upper + v]);
        weighted += i < COLUMNS ? power(column.x[upper + v]) * notes.snr[i] : 0;
    }
    below = MMSE ? team_sum(below) : 0;
    const Real floor = Real(RANK_TOLERANCE) * (team_sum(weighted) + me.energy);
    const Real energy = column.upper_energy();
    if (!mine) return 0;

    const bool noiseless = !MMSE || me.noise <= Real(LEAST_NOISE) * sqrt(me.energy);
    const bool negligible = energy <= floor, dependent = negligible && noiseless;
    if (negligible) column.clear_upper();
    const Real signal = (negligible ? 0 : energy) + below;
    me.inverse_energy = dependent ? 0 : 1 / (signal + (MMSE ? me.diagonal * me.diagonal : 0));
    me.own_bias = signal * me.inverse_energy;
#pragma unroll
    for (int v = 0; v < lower; ++v)
        column.x[upper + v].re += v * FOLD + column.lane == k ? me.diagonal : 0;
    return dependent && floor > 0 ? 1 / floor : 0;
}

__device__ __forceinline__ void publish(const Column& column, Published& to, int first_row) {
#pragma unroll
    for (int v = 0; v < rows; ++v)
        if (v >= first_row) to.entries[column.lane * pitch + v] = column.x[v];
}

__device__ __forceinline__ int weakest(const Notes& notes) {
    int pick = 0;
    Real least = notes.strength[0];
    for (int j = 1; j < COLUMNS; ++j)
        if (notes.strength[j] < least) least = notes.strength[j], pick = j;
    return pick;
}

// Fill in stream k's part of the table, and return the deviation of its error.
__device__ __forceinline__ Real judge(const Stream& me, int k, Real common_scale, const Notes& notes,
                                      Table& table) {
    bool cancels = SIC_BITS > 0;
    for (int j = 0; SIC_BITS && j < COLUMNS; ++j) cancels = cancels && !notes.dependent_stream[j];
    constexpr Real eps = Real(single ? 1.1920928955078125e-7 : 2.220446049250313e-16);
    const Real cross_error = cancels ? 0 : me.cross_error, own_error = me.diagonal * me.diagonal * me.inverse_energy;
    const Real bias = MMSE ? fmax(me.own_bias - cross_error, me.own_bias * eps) : me.own_bias;
    const Real gain = -(me.scale / common_scale) / (me.diagonal * bias);
    const bool valid = !notes.dependent_stream[k] && bias > Real(LEAST_SINR) && gain >= -largest;
    table.gain[k] = valid ? gain : 0;
    table.from_decision[k] = valid && cancels ? common_scale / me.scale : 0;
    table.from_entry[k] = valid && cancels ? 1 / me.diagonal : 0;
    const Real deviation = me.noise / me.diagonal * sqrt((own_error + cross_error) / bias);
    return valid ? fmin(deviation, largest) : infinity();
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1)
    eliminate(const Cx* channel, const Real* sigmas, const Real* weights, const Cx* received,
              const int* place, Cx* symbols, bool* lost, Real* deviation, Cx* stacks, Table* tables,
              Index systems, Index size_a, Index size_f, Index size_b, int seats, int per_block,
              int outputs, int sigma_step, int weights_step) {
    __shared__ Published all_published[MAX_SYSTEMS][2];
    __shared__ Notes all_notes[MAX_SYSTEMS];
    __shared__ Table all_tables[MAX_SYSTEMS];

    // Teams that only fill the last warp follow the block's last system, and places beyond the
    // batch repeat its last system. Neither writes results.
    const int team = threadIdx.x / FOLD, teams = COLUMNS + seats;
    const bool filler = team >= per_block * teams;
    const int local = filler ? per_block - 1 : team / teams, k = filler ? teams : team % teams;
    const bool live = Index(blockIdx.x) * per_block + local < systems;
    const Index system = live ? Index(blockIdx.x) * per_block + local : systems - 1;
    const bool is_column = k < COLUMNS, is_seat = !is_column && !filler;
    Notes& notes = all_notes[local];
    Table& table = all_tables[local];
    if (weights) weights += system * weights_step;

    Column column;
    column.lane = threadIdx.x % FOLD;
    const bool scribe = is_column && column.lane == 0;
    const Index vectors = received ? size_a * size_b : 0;
    auto vector_at = [&](Index first) {
        const Index s = first + k - COLUMNS;
        return live && is_seat && s < vectors ? Grid{size_a, size_f, size_b}.vector(system, s) : -1;
    };
    auto received_at = [&](Index index) {
        return index < 0 ? nullptr : received + index * ANTENNAS;
    };
    column.load(is_column ? channel + system * (ANTENNAS * COLUMNS) + k : received_at(vector_at(0)),
                is_column ? COLUMNS : 1, weights);

    // Scale each column by a power of two. A system that is not finite becomes a zero matrix.
    const Real sigma = sigmas[system * sigma_step];
    const Real peak = fmax(column.peak(), MMSE ? sigma : Real(0));
    if (scribe) notes.peak[k] = peak;
    __syncthreads();
    Real top = 0;
    for (int j = 0; j < COLUMNS; ++j) top = fmax(top, notes.peak[j]);
    const bool usable = top <= largest && sigma >= 0;
    const Real common_scale = reciprocal_power(usable ? top : Real(0));
    Stream me = {};
    me.scale = is_column && usable && peak > 0 ? reciprocal_power(peak) : common_scale;
    me.noise = usable ? sigma * me.scale : 0;
    me.step = COLUMNS;
    column.scale(me.scale);
    if (is_column && !usable) column.clear_upper();
    me.energy = column.upper_energy();
    me.diagonal = MMSE ? fmax(me.noise, Real(LEAST_NOISE) * sqrt(me.energy)) : sqrt(me.energy);
    me.diagonal = me.diagonal > 0 ? me.diagonal : 1;
    const Real rank = (common_scale / me.scale) * (common_scale / me.scale);
    Real residual = me.energy + (MMSE ? me.diagonal * me.diagonal : 0);
    if (scribe) {
        notes.snr[k] = me.energy / (me.diagonal * me.diagonal);
        notes.strength[k] = residual * rank;
        if (k == 0) table.common_scale = common_scale;
    }
    __syncthreads();

    int turn = 0;
#pragma unroll 1
    for (int step = 0; step < COLUMNS; ++step, turn ^= 1) {
        Published& pivot = all_published[local][turn];
        const bool mine = k == (SIC_BITS ? weakest(notes) : step);
        if (__any_sync(whole_warp, mine)) {
            const Real dependence_weight = take(column, me, k, mine, notes);
            if (mine) {
                me.step = step;
                publish(column, pivot, 0);
                if (scribe) {
                    pivot.inverse_energy = table.inverse_energy[step] = me.inverse_energy;
                    pivot.dependence_weight = dependence_weight;
                    table.stream[step] = k;
                }
            }
        }
        __syncthreads();  // the pivot is published
        if (me.step < step) {
            const Real entry = power(pivot.entries[k % FOLD * pitch + upper + k / FOLD]);
            me.cross_error += entry * pivot.inverse_energy;
            me.dependence += entry * pivot.dependence_weight;
        }
        const bool waiting = me.step > step;
        if (__any_sync(whole_warp, waiting)) {
            const Real inverse_energy = waiting ? pivot.inverse_energy : 0;
            residual -= power(column.remove<1>(pivot.entries + column.lane * pitch, inverse_energy)) * inverse_energy;
        }
        if (SIC_BITS) {
            if (scribe) notes.strength[k] = waiting ? residual * rank : infinity();
            __syncthreads();
        }
    }

    if (scribe) notes.dependent_stream[k] = me.dependence > me.diagonal * me.diagonal * me.inverse_energy + me.cross_error;
    if (SIC_BITS) __syncthreads();
    if (scribe) {
        const Real spread = judge(me, k, common_scale, notes, table);
        const int to = place ? place[k] : k;
        if (live && to >= 0) deviation[system * outputs + to] = spread;
    }
    __syncthreads();  // the table is complete

    if (stacks && live && is_column) {
        Cx* saved = stacks + (system * COLUMNS + me.step) * (rows * FOLD) + column.lane;
#pragma unroll
        for (int v = 0; v < rows; ++v) saved[v * FOLD] = column.x[v];
        for (int i = k * FOLD + column.lane; i < int(sizeof(Table) / sizeof(Real));
             i += COLUMNS * FOLD)
            ((Real*)(tables + system))[i] = ((const Real*)&table)[i];
    }

    const int step_taken = me.step;
    const bool warp_has_seat = __any_sync(whole_warp, is_seat);
    for (Index first = 0; first < vectors; first += seats) {
        if (first > 0) {
            if (is_seat) {
                column.load(received_at(vector_at(first)), 1, weights);
                column.scale(table.common_scale);
            }
#pragma unroll 1
            for (int step = 0; step < COLUMNS; ++step, turn ^= 1) {
                Published& pivot = all_published[local][turn];
                if (step_taken == step) publish(column, pivot, 0);
                __syncthreads();
                if (warp_has_seat)
                    column.remove<1>(pivot.entries + column.lane * pitch,
                                     is_seat ? table.inverse_energy[step] : 0);
            }
        }
#pragma unroll 1
        for (int step = COLUMNS - 1; SIC_BITS && step > 0; --step, turn ^= 1) {
            Published& pivot = all_published[local][turn];
            if (step_taken == step) publish(column, pivot, upper);
            __syncthreads();
            if (warp_has_seat)
                column.cancel<1>(pivot.entries + column.lane * pitch, int(table.stream[step]),
                                 table, is_seat);
        }
        if (warp_has_seat) column.store(table, place, outputs, vector_at(first), symbols, lost);
    }
}

extern "C" __global__ void __launch_bounds__(APPLY_THREADS, 1)
    apply(const Cx* stacks, const Table* tables, const Real* weights, const Cx* received,
          const int* place, Cx* symbols, bool* lost, Index systems, Index size_a, Index size_f,
          Index size_b, int outputs, int weights_step) {
    // Neighbouring teams share a system, so one read of a column serves them all.
    const Index team = (Index(blockIdx.x) * blockDim.x + threadIdx.x) / FOLD;
    const Index vectors = size_a * size_b;
    const bool live = team < systems * vectors;
    const Index system = live ? team / vectors : systems - 1;
    const Index index = Grid{size_a, size_f, size_b}.vector(system, team % vectors);
    const Table& table = tables[system];

    Column column;
    column.lane = threadIdx.x % FOLD;
    column.load(received + index * ANTENNAS, 1,
                weights ? weights + system * weights_step : nullptr);
    column.scale(table.common_scale);
    const Cx* stack = stacks + system * (COLUMNS * rows * FOLD) + column.lane;
#pragma unroll 1
    for (int step = 0; step < COLUMNS; ++step)
        column.remove<FOLD>(stack + step * (rows * FOLD), table.inverse_energy[step]);
#pragma unroll 1
    for (int step = COLUMNS - 1; SIC_BITS && step > 0; --step)
        column.cancel<FOLD>(stack + step * (rows * FOLD), int(table.stream[step]), table, true);
    column.store(table, place, outputs, live ? index : -1, symbols, lost);
}

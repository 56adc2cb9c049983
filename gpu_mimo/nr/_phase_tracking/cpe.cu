// Follows each layer's common phase; see _cpe.py. The lanes of a warp hold the
// angles.

static_assert(ANGLES == 32 && DRIFTS == 32 && MOST_PROBES == THREADS);

// A layer's phases by symbol, and what follows from them.
struct Track {
    Real phases[MOST_SYMBOLS];
    Real slope;
};
static_assert(sizeof(Track) == TRACK_SIZE * sizeof(Real), "../buffers.py sizes the records");

// One layer in one row of what was detected.
struct DetectedRow {
    const Link& link;
    const Cx* symbols;
    const bool* lost;
    const Real* deviation;
    int axes;         // 2 if each has a deviation of its own
    unsigned number;  // among the layers of all rows
    const int layer = number % link.layers;
    const int line = number / link.layers;  // among the rows of all slots
    const int slot = line / link.rows;
    const int row = line - slot * link.rows;

    DEVICE Offset vector(int subcarrier) const {
        return Offset(line) * link.subcarriers() + subcarrier;
    }
    // Expectation propagation, which has two axes, leaves the layers of a vector side by side.
    DEVICE Offset index(int subcarrier) const {
        if (axes == 2) return vector(subcarrier) * link.layers + layer;
        return Offset(line * link.layers + layer) * link.subcarriers() + subcarrier;
    }
    DEVICE bool is_data(int subcarrier) const {
        return subcarrier < link.subcarriers() && link.data_masks[row] >> subcarrier % BLOCK & 1;
    }

    // A symbol's variance, which is infinite if there is none to be had.
    DEVICE Real read(int subcarrier, Cx& symbol) const {
        const int inside = least(subcarrier, link.subcarriers() - 1);  // so that no load waits
        const Cx found = symbols[index(inside)];
        const Real* spread = deviation + index(inside) * axes;
        const Real variance = (squared(spread[0]) + squared(spread[axes - 1])) / 2;
        const bool erased = lost[vector(inside)] | (found.re == 0 && found.im == 0);
        symbol = is_data(subcarrier) ? found : Cx{0, 0};
        return is_data(subcarrier) & !erased ? variance : infinity();
    }
};

// Of one layer in one row.
struct RowScores {
    Real costs[ANGLES], refinements[ANGLES];
    Cx quartic;
};
static_assert(sizeof(RowScores) == SCORES_SIZE * sizeof(Real), "../buffers.py sizes the records");

// `scores` is (slot, row, layer).
extern "C" __global__ void __launch_bounds__(THREADS)
    score(Allocations allocations, int launch_row, const Cx* __restrict__ symbols,
          const bool* __restrict__ lost, const Real* __restrict__ deviation, Real* scores) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(symbols), OWN(lost), OWN(deviation), OWN(scores);
    constexpr int warps = THREADS / 32;
    __shared__ Cx probes[THREADS], quartics[warps];
    __shared__ Real weights[THREADS], evidences[warps];
    __shared__ Score by_warp[warps][ANGLES];
    const DetectedRow detected = {link, symbols, lost, deviation, 1, part.block};
    const int angle = lane_in_warp();
    const int warp = threadIdx.x / 32;
    const Real scale = 1 / link.unit(detected.layer);
    Cx symbol;
    const Real variance = detected.read(threadIdx.x * link.phase_stride, symbol);
    const Real axis_variance = variance * (scale * scale / 2);
    const Real trust = fmin(pi * pi / 3 * exp(-pi * pi / 2 * axis_variance), Real(1));
    probes[threadIdx.x] = symbol * scale;
    weights[threadIdx.x] = trust / (axis_variance + LEAST_VARIANCE);
    Real evidence = sum_over<32>(trust);
    Cx quartic = quartic_of(symbol, variance);
    quartic = {sum_over<32>(quartic.re), sum_over<32>(quartic.im)};
    __syncthreads();  // the probes are there

    const Cx turn = radians(-STEP * angle);
    const Real top = link.tops[detected.layer];
    const int count = ceil_div(link.subcarriers(), link.phase_stride);
    Score sums = {};
#pragma unroll 4
    for (int n = warp; n < count; n += warps) {
        const Cx turned = probes[n] * turn;
        const Cx point = {nearest_odd(turned.re, top), nearest_odd(turned.im, top)};
        const Cx error = {clamped(turned.re - point.re, -LARGEST_ERROR, LARGEST_ERROR),
                          clamped(turned.im - point.im, -LARGEST_ERROR, LARGEST_ERROR)};
        sums.misfit += weights[n] * power(error);
        sums.torque += weights[n] * (error.im * point.re - error.re * point.im);
        sums.inertia += weights[n] * power(point);
    }
    by_warp[warp][angle] = sums;
    if (angle == 0) {
        evidences[warp] = evidence;
        quartics[warp] = quartic;
    }
    __syncthreads();  // each warp's sums are there
    if (warp != 0) return;
#pragma unroll
    for (int other = 1; other < warps; ++other) {
        sums.misfit += by_warp[other][angle].misfit;
        sums.torque += by_warp[other][angle].torque;
        sums.inertia += by_warp[other][angle].inertia;
        evidence += evidences[other];
        quartic = quartic + quartics[other];
    }

    RowScores& out = ((RowScores*)scores)[part.block];
    const Real misfit = sums.refined_misfit(evidence);
    out.costs[angle] = evidence * log(misfit / __shfl_sync(whole_warp, misfit, 0, 32));
    out.refinements[angle] = sums.refinement();
    if (angle == 0) out.quartic = quartic * quartic_weight(top);
}

// The first lane that has the least value.
DEVICE int cheapest_lane(Real value) {
    const bool is_least = -value == max_over<32>(-value);
    return int(-max_over<32>(-Real(is_least ? lane_in_warp() : 31)));
}

// A layer's Viterbi search. Its angles are counted from the line of the drift.
struct Trellis {
    Real costs[MOST_SYMBOLS][ANGLES], refinements[MOST_SYMBOLS][ANGLES];
    alignas(16) Real totals[2][ANGLES];  // those of successive symbols take turns
    int origins[MOST_SYMBOLS][ANGLES];

    // By a warp. `row` is null for a symbol without data.
    DEVICE void fill(int symbol, const RowScores* row, int line, bool is_anchor) {
        const int angle = lane_in_warp();
        const int scored = (angle + line) & (ANGLES - 1);
        const Real cost = row ? row->costs[scored] : 0;
        const Real on_line = __shfl_sync(whole_warp, cost, 0, 32);
        costs[symbol][angle] = is_anchor && angle ? FORBIDDEN : cost - on_line;
        refinements[symbol][angle] = row ? row->refinements[scored] : 0;
    }

    // By one warp. Returns the last symbol's angle.
    DEVICE int search(int symbols) {
        const int angle = lane_in_warp();
        Real step_costs[ANGLES];
#pragma unroll
        for (int from = 0; from < ANGLES; ++from)
            step_costs[from] = step_cost(step_between(from, angle));
        Real total = costs[0][angle];
        origins[0][angle] = angle;
#pragma unroll 1
        for (int symbol = 1; symbol < symbols; ++symbol) {
            totals[symbol % 2][angle] = total;
            __syncwarp();  // the totals are there
            Real best = infinity();
            int origin = 0;
#pragma unroll
            for (int from = 0; from < ANGLES; ++from) {
                const Real arrival = totals[symbol % 2][from] + step_costs[from];
                origin = arrival < best ? from : origin;
                best = fmin(best, arrival);
            }
            origins[symbol][angle] = origin;
            total = best + costs[symbol][angle];
        }
        __syncwarp();  // the trellis is complete
        return cheapest_lane(total);
    }
};

// In every lane of a warp; see `_drift`. `rows` is at the layer's first.
DEVICE Real drift_of(const Link& link, const RowScores* rows) {
    if (link.occasions > 1) return 0;
    Drift drift(lane_in_warp());
#pragma unroll 2
    for (int row = 0; row < link.rows; ++row)
        drift.add(rows[row * link.layers].quartic, link.data_symbols[row] - link.dmrs_time(0));
    return __shfl_sync(whole_warp, drift.slope, cheapest_lane(-drift.likelihood), 32);
}

// A thread block to a layer, and at first a warp to a symbol. `turned_weights` takes the weights
// with the phases in them.
extern "C" __global__ void __launch_bounds__(ROW_THREADS)
    track_cpe(Allocations allocations, int launch_row, const Real* __restrict__ scores,
              const Cx* __restrict__ unturned_weights, Real* tracks, Cx* turned_weights) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(scores), OWN(unturned_weights), OWN(tracks), OWN(turned_weights);
    __shared__ Trellis trellis;
    __shared__ Real savings[MOST_SYMBOLS];
    const int slot = part.block / link.layers;
    const int layer = part.block % link.layers;
    const RowScores* rows = (const RowScores*)scores + slot * link.rows * link.layers + layer;
    const Real drift = drift_of(link, rows);
    auto lag_of = [&](int symbol) {
        return symbol < link.symbols && link.occasions == 1 ? symbol - link.dmrs_time(0) : 0;
    };

    const int warp = threadIdx.x / 32;
    const int row = __popc(link.with_data & ((1 << warp) - 1));
    trellis.fill(warp, link.with_data >> warp & 1 ? rows + row * link.layers : nullptr,
                 angle_on_line(drift, lag_of(warp)), link.with_dmrs >> warp & 1);
    const Real saving = max_over<32>(-trellis.costs[warp][lane_in_warp()]);
    if (lane_in_warp() == 0) savings[warp] = saving;
    __syncthreads();  // each symbol's costs are there
    if (warp != 0) return;

    // From here on, a lane holds a symbol.
    const int symbol = lane_in_warp();
    const bool is_symbol = symbol < link.symbols;
    int travelled = 0, own_angle = 0;
    Doubts doubts;
    if (sum_over<32>(is_symbol ? savings[symbol] : 0) >= STEP_COST) {  // or no step could repay
        int angle = trellis.search(link.symbols);
        for (int back = link.symbols - 1; back >= 0; --back) {
            const int origin = trellis.origins[back][angle];
            const int step = step_between(origin, angle);
            own_angle = back == symbol ? angle : own_angle;
            travelled += back <= symbol ? step : 0;
            doubts.add_step(step);
            angle = origin;
        }
    }
    travelled -= __shfl_sync(whole_warp, travelled, link.dmrs_starts[0], 32);
    const Real lag = lag_of(symbol);
    const int angle = angle_on_line(drift, lag) + travelled;
    Real phase = is_symbol ? STEP * angle + trellis.refinements[symbol][own_angle] : 0;

    const Real slope = sum_over<32>(phase * lag) / fmax(sum_over<32>(lag * lag), Real(1));
    doubts.add_symbol(link.with_dmrs >> symbol & 1, link.with_data >> symbol & 1, travelled, phase);
    doubts.has_slipped = __any_sync(whole_warp, doubts.has_slipped);
    doubts.comes_near = __any_sync(whole_warp, doubts.comes_near);
    const bool broken = doubts.reject(slope);
    phase = broken ? 0 : phase;
    if (!is_symbol) return;

    Track& track = ((Track*)tracks)[part.block];
    track.phases[symbol] = phase;
    const Offset first =
        Offset(slot * link.symbols + symbol) * link.occasions * link.layers + layer;
    const Cx turn = radians(phase);
    for (int d = 0; d < link.occasions; ++d)
        turned_weights[first + d * link.layers] = unturned_weights[first + d * link.layers] * turn;
    if (symbol == 0) track.slope = broken ? 0 : slope;
}

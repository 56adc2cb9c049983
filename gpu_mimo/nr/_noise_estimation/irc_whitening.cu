// Readies a resource block for detection: the deviation of its noise and, unless that is white and
// equal at all antennas, whitened copies of its channel and data. See `noise_estimate` in
// _irc.py, `noise_deviation` in _channel_estimation/_estimator.py and
// _equalization/_equalizer.py.

// What `estimate_pilots` noted of a slot.
struct Notes {
    const unsigned char* notes;
    int in_block, blocks;

    DEVICE unsigned char in(int block, int antenna) const {
        unsigned char found = 0;
#pragma unroll 4
        for (int n = block * in_block; n < (block + 1) * in_block; ++n)
            found |= notes[n * ANTENNAS + antenna];
        return found;
    }
    DEVICE bool is_live(int antenna) const {
        for (int block = 0; block < blocks; ++block)
            if (in(block, antenna) & heard) return true;
        return false;
    }
};

// Threads share a strip's antennas in turns, a panel at a time. Each turn ends where the whitener's
// triangle does, which spares most of its zeros.
constexpr int strip_width = single ? BLOCK / 2 : BLOCK / 4;
constexpr int strip_lanes = 16;
constexpr int panel_turns = least(ceil_div(ANTENNAS, strip_lanes), 4);
constexpr int panel_width = strip_lanes * panel_turns;
constexpr int strip_threads = strip_lanes * ceil_div(ANTENNAS, panel_width);

// Some vectors that lie end to end: of a data symbol, or of the channel.
struct Strip {
    const Cx* from;
    Cx* to;

    DEVICE void whiten(const Cx* whitener, const Real* weights, int panel, int lane,
                       Cx (&sums)[panel_turns][strip_width]) const {
#pragma unroll
        for (int first_turn = 0; first_turn < panel_turns; ++first_turn) {
            const int begin = first_turn ? panel + first_turn * strip_lanes : 0;
            const int end = least(panel + (first_turn + 1) * strip_lanes, ANTENNAS);
#pragma unroll 2
            for (int m = begin; m < end; ++m) {
                if (weights[m] == 0) continue;  // such an antenna may not be finite
                Cx values[strip_width], entries[panel_turns];
#pragma unroll
                for (int n = 0; n < strip_width; ++n) values[n] = from[n * ANTENNAS + m];
#pragma unroll
                for (int turn = first_turn; turn < panel_turns; ++turn) {
                    const int antenna = least(panel + turn * strip_lanes + lane, ANTENNAS - 1);
                    entries[turn] = whitener[m * ANTENNAS + antenna];
                }
#pragma unroll
                for (int turn = first_turn; turn < panel_turns; ++turn)
#pragma unroll
                    for (int n = 0; n < strip_width; ++n)
                        add_product(sums[turn][n], entries[turn], values[n]);
            }
        }
    }

    // One thread's part of the copy. Without a whitener it is only weighted.
    DEVICE void copy(const Cx* whitener, const Real* weights, int thread) const {
        const int panel = thread / strip_lanes * panel_width;
        const int lane = thread % strip_lanes;
        Cx sums[panel_turns][strip_width] = {};
        if (whitener) whiten(whitener, weights, panel, lane, sums);
#pragma unroll
        for (int turn = 0; turn < panel_turns; ++turn) {
            const int antenna = panel + turn * strip_lanes + lane;
            if (antenna >= ANTENNAS) break;
            const bool is_weighted = !whitener && weights[antenna] != 0;
#pragma unroll
            for (int n = 0; n < strip_width; ++n) {
                const int at = n * ANTENNAS + antenna;
                to[at] = is_weighted ? from[at] * weights[antenna] : sums[turn][n];
            }
        }
    }
};

// The variance of the noise and the estimate's error together, on one subcarrier of a window.
DEVICE Real variance_at(const Link& link, const LayerModel* layer_models,
                        const FilterQuality* qualities, int symbol, Real level) {
    Real interpolation_error = 0, estimation_noise = 0;
#pragma unroll 4
    for (int layer = 0; layer < link.layers; ++layer) {
        const LayerModel& layer_model = layer_models[layer];
        const FilterQuality across = qualities[layer * BLOCK * link.window_blocks];
        const TimeQuality along = layer_model.qualities[symbol];
        interpolation_error +=
            layer_model.power - layer_model.noise * along.explained(link, across);
        estimation_noise += along.noise_gain * across.noise;
    }
    return level * (link.despreading_gain() + estimation_noise) +
           fmax(interpolation_error, Real(0));
}

// A thread block to a resource block. `sigma` is (slot, row, subcarrier), and `received` that with
// antennas. `copied` tells which blocks of `received` and `whitened` were written. `dropouts` is
// (slot, block, row).
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    prepare(Allocations allocations, int launch_row, const Cx* __restrict__ grid,
            const Cx* __restrict__ channel, const Real* __restrict__ scales,
            const unsigned char* __restrict__ notes, const Real* __restrict__ steadyings,
            const Real* __restrict__ moments, const Real* __restrict__ antenna_weights,
            const Real* __restrict__ qualities, const Real* __restrict__ layer_models, Cx* scratch,
            Cx* whiteners, Real* sigma, Cx* received, Cx* whitened, bool* copied,
            unsigned char* dropouts, double* noise_power) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(channel), OWN(scales), OWN(notes), OWN(steadyings), OWN(moments), OWN(antenna_weights),
        OWN(qualities), OWN(layer_models), OWN(scratch), OWN(whiteners), OWN(sigma), OWN(received),
        OWN(whitened), OWN(copied), OWN(dropouts), OWN(noise_power);
    ShrinkageSpace& space = shrinkage_space();
    const int slot = part.block / link.blocks;
    const int block = part.block % link.blocks;
    const Moments found = ((const Moments*)moments)[part.block];
    const Steadyings steadied = ((const Steadyings*)steadyings)[slot];
    const Real peak = 1 / scales[slot];
    Real level = steadied.level.of(found.level);

    const int notes_in_block = link.groups * link.occasions;
    const Notes noted = {notes + Offset(slot) * link.blocks * notes_in_block * ANTENNAS,
                         notes_in_block, link.blocks};
    Real counts[2] = {};  // of the antennas with a weight, and of those with pilots beyond repair
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS) {
        const Real weight = antenna_weights[slot * ANTENNAS + m];
        const unsigned char here = noted.in(block, m);
        const bool live = here & heard || noted.is_live(m);
        space.weights[m] = live ? weight : 0;
        counts[0] += !live || weight != 1;
        counts[1] += live && here & hopeless;
    }
    sum_over_block(counts);
    const bool weighted = counts[0] > 0;
    const bool unknown = counts[1] > 0;

    const bool is_coloured = link.reject && found.coloured;
    for (int row = threadIdx.x / 32; row < link.rows; row += THREADS / 32) {
        const Cx* first = grid + link.in_grid(slot, link.data_symbols[row], BLOCK * block);
        bool has_zero = false;
        for (int m = lane_in_warp(); m < ANTENNAS; m += 32)
            has_zero |= is_zero(first[m]) & (space.weights[m] != 0);
        has_zero = __any_sync(whole_warp, has_zero);
        const Dropout kind = !has_zero ? none_silent : is_coloured ? silent_whitened : silent;
        if (lane_in_warp() == 0) dropouts[part.block * link.rows + row] = kind;
    }

    Cx* whitener = nullptr;
    if (is_coloured) {
        whitener = whiteners + Offset(part.block) * matrix_size;
        const Shrinker shrinker(scratch + Offset(part.block) * SCRATCH_SIZE, whitener);
        const Real scale = unit_scale(found, link.samples());
        level = found.level / shrinker.whiten(found, scale, shrinker.noise_floor(scale), 0);
        __syncthreads();  // the whitener is written
    }

    auto first_vector = [&](int row) {
        return Offset(slot * link.rows + row) * link.subcarriers() + BLOCK * block;
    };
    if (threadIdx.x < link.rows * BLOCK) {
        const int row = threadIdx.x / BLOCK;
        const int subcarrier = threadIdx.x % BLOCK;
        const Offset filter =
            Offset(slot) * link.layers * link.window_blocks + link.block_in_window(block);
        const Real variance =
            variance_at(link, (const LayerModel*)layer_models + slot * link.layers,
                        (const FilterQuality*)qualities + filter * BLOCK + subcarrier,
                        link.data_symbols[row], level);
        sigma[first_vector(row) + subcarrier] = unknown ? not_a_number() : sqrt(variance) * peak;
    }
    if (threadIdx.x == 0) {
        copied[part.block] = whitener || weighted;
        const Real unweighted = steadied.power.of(found.power);
        noise_power[part.block] = double(unweighted * link.despreading_gain()) * peak * peak;
    }

    if (!whitener && !weighted) return;
    constexpr int in_row = BLOCK / strip_width;
    const int known = link.occasions * link.layers;
    for (int item = threadIdx.x; item < in_row * (known + link.rows) * strip_threads;
         item += THREADS) {
        const int number = item / strip_threads;
        const Offset at = (Offset(part.block) * BLOCK * known + number * strip_width) * ANTENNAS;
        Strip strip = {channel + at, whitened + at};
        if (const int row = number / in_row - known; row >= 0) {
            const int subcarrier = number % in_row * strip_width;
            strip.from =
                grid + link.in_grid(slot, link.data_symbols[row], BLOCK * block + subcarrier);
            strip.to = received + (first_vector(row) + subcarrier) * ANTENNAS;
        }
        strip.copy(whitener, space.weights, item % strip_threads);
    }
}

static_assert(THREADS >= MOST_SYMBOLS * BLOCK, "a thread to each deviation of a block");

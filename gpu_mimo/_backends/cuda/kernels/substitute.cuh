// Takes received vectors through an eliminated tile, BATCH at a time.
//
// First each vector meets the whole tile, which gives its coefficients a^H y / a^H a. Then the
// threads regroup, STREAM_LANES to a vector, and multiply those by the lower block.

struct Output {
    const int* place;  // stream k goes to place[k], or nowhere if that is negative; if null, to k
    int count;
    Cx* symbols;
    bool* lost;
    Real* deviation;
    int pitch = 1;  // from one stream of a vector to the next
};

struct Substitution {
    using Sums = Scatter<2 * slots>;
    static constexpr int groups = team / STREAM_LANES, each = ceil_div(BATCH, groups);
    static constexpr int streams = ceil_div(COLUMNS, STREAM_LANES);

    Tile& tile;
    const Solver& solver;
    SubstitutionSpace& space;
    const Grid& grid;
    const Assignment& mine;

    // This lane's rows of a vector, in a run of them that lie evenly spaced in memory.
    struct Run {
        const Cx* __restrict__ at;
        unsigned left, end;
    };

    // From vector s on. Those beyond the system's last repeat it.
    DEVICE Run run_from(const Cx* received, unsigned s) const {
        s = s < grid.vectors ? s : grid.vectors - 1;
        const unsigned end = (grid.run.quotient(s) + 1) * grid.run.value;
        const unsigned index = grid.first_vector(mine.system) + grid.offset(s);
        return {received + (Offset(index) * ANTENNAS + unsigned(tile.r)), end - s, end};
    }

    DEVICE void project(const Cx* __restrict__ received, unsigned first, int count) {
        constexpr bool all_real = padded_columns == COLUMNS && Sums::kept * ROW_LANES == 2 * slots;
        int target[Sums::kept];
        Real factor[Sums::kept];
#pragma unroll
        for (int i = 0; i < Sums::kept; ++i) {
            const int index = Sums::origin(tile.r, i), k = tile.column(index >> 1);
            const bool real = all_real || (index >= 0 && k < COLUMNS);
            const int step = real ? solver.step_of(k) : 0;
            target[i] = real ? 2 * step + (index & 1) : -1;
            factor[i] = -solver.inverse_energy[step] * solver.late_scale;
        }

        // As soon as an entry has been used, that of the next vector is sent for.
        Run next = run_from(received, first);
        auto read = [&](int v) { return tile.has_row(v) ? next.at[v * ROW_LANES] : Cx{0, 0}; };
        Cx y[upper];
#pragma unroll
        for (int v = 0; v < upper; ++v) y[v] = read(v);
#pragma unroll 1
        for (int t = 0; t < count; ++t) {
            next.at += Offset(grid.pitch) * ANTENNAS;
            if (--next.left == 0) next = run_from(received, next.end);
            Cx products[slots] = {};
#pragma unroll
            for (int v = 0; v < upper; ++v) {
#pragma unroll
                for (int q = 0; q < slots; ++q) add_inner(products[q], tile.x[q][v], y[v]);
                y[v] = read(v);
            }
            Real sums[2 * slots];
#pragma unroll
            for (int q = 0; q < slots; ++q) {
                sums[2 * q] = products[q].re;
                sums[2 * q + 1] = products[q].im;
            }
            Sums::sum(sums, tile.r);
#pragma unroll
            for (int i = 0; i < Sums::kept; ++i)
                if (all_real || target[i] >= 0)
                    ((Real*)space.coefficients[t])[target[i]] = sums[i] * factor[i];
        }
    }

#if CANCELS
    // Turn the entry of `step`, in the lane that owns it, into a symbol and its deviation. Returns
    // the change to the step's coefficient, and the share of its error that is still in doubt.
    DEVICE Cx decide(int step, bool owned, Cx& entry, Real& cross_error, Real& doubt) const {
        const Feedback own = solver.feedback[step];
        const Real cross = sum_over<STREAM_LANES>(owned ? cross_error : 0);
        const Cx biased = Cx{sum_over<STREAM_LANES>(owned ? entry.re : 0),
                             sum_over<STREAM_LANES>(owned ? entry.im : 0)} *
                          solver.gain[step];
        const Real boost = mmse ? reciprocal(fmax(own.own_bias - cross, own.least_bias)) : 1;
        const Real deviation = fmin(own.noise * sqrt((own.own_error + cross) * boost), largest);
        const Cx symbol = biased * boost;
        if (owned) {
            entry = symbol;
            cross_error = own.noise <= largest ? deviation : infinity();
        }

        // Neighbouring lanes take an axis each.
        const Real clarity = own.unit / deviation, weight = fmin(clarity * clarity, llr_limit);
        const Real scale = is_pam ? root_half * own.unit : own.unit;
        const Cx x = is_pam ? Cx{symbol.re + symbol.im, symbol.re + symbol.im} *
                                  (root_half * reciprocal(own.unit))
                            : symbol * reciprocal(own.unit);
        const bool second = STREAM_LANES > 1 && tile.lane & 1;
        const Belief one = posterior(second ? x.im : x.re, weight, own.top);
        const Belief other = STREAM_LANES == 1
                                 ? posterior(x.im, weight, own.top)
                                 : Belief{__shfl_xor_sync(whole_warp, one.mean, 1),
                                          __shfl_xor_sync(whole_warp, one.variance, 1)};
        const Real variance = is_pam ? one.variance : one.variance + other.variance;
        doubt = own.from_symbol > 0 ? fmin(variance * weight * boost, Real(1e12)) : 1;
        return Cx{biased.re - (second ? other : one).mean * scale,
                  biased.im - (second ? one : other).mean * scale} *
               own.from_symbol;
    }
#endif

    // What a lane works out of a batch: `streams` of the entries of `each` vectors.
    struct Solution {
        Cx x[each][streams];
        Real errors[each][streams];  // only with cancellation
        bool lost[each];
    };

    DEVICE int stream_lane() const { return tile.lane % STREAM_LANES; }
    DEVICE int vector_in_batch(int t) const { return t * groups + tile.lane / STREAM_LANES; }
    DEVICE bool has_stream(int u) const {
        return (u + 1) * STREAM_LANES <= COLUMNS || u * STREAM_LANES + stream_lane() < COLUMNS;
    }

    // Add one step's column of the lower block, times its coefficient, to the solution.
    template <int Strip>
    DEVICE void add_step(Solution& solution, int owner, int count) const {
        auto& x = solution.x;
        const int h = stream_lane();
        const int step = Strip * STREAM_LANES + owner;
        Cx entries[streams];
#pragma unroll
        for (int u = 0; u <= Strip; ++u)
            entries[u] = has_stream(u) ? solver.entry(step, u * STREAM_LANES + h) : Cx{0, 0};
#pragma unroll
        for (int t = 0; t < each; ++t) {
            const int s = least(vector_in_batch(t), count - 1);  // the others repeat it
            const Pair pair = space.coefficients[s][step / 2];
            const Cx coefficient = step % 2 ? pair.part[1] : pair.part[0];
#pragma unroll
            for (int u = 0; u <= Strip; ++u)
                if (!cancels || u < Strip || h <= owner)
                    add_product(x[t][u], entries[u], coefficient);
#if CANCELS
            Real(&errors)[streams] = solution.errors[t];
            Real doubt;
            const Cx change = decide(step, h == owner, x[t][Strip], errors[Strip], doubt);
            doubt *= solver.inverse_energy[step];
#pragma unroll
            for (int u = 0; u <= Strip; ++u) {
                if (u == Strip && h >= owner) continue;
                add_product(x[t][u], entries[u], change);
                errors[u] = fma(power(entries[u]), doubt, errors[u]);
            }
#endif
        }
    }

    // A strip is the steps that share one entry of each lane. They go from the last to the first.
    template <int Strip = streams - 1>
    DEVICE void multiply_by_block(Solution& solution, int count) const {
        constexpr int owners = least(STREAM_LANES, COLUMNS - Strip * STREAM_LANES);
#pragma unroll
        for (int owner = owners - 1; owner >= 0; --owner) add_step<Strip>(solution, owner, count);
        if constexpr (Strip > 0) multiply_by_block<Strip - 1>(solution, count);
    }

    // From lower entries to symbols. Returns whether all of this lane's are finite.
    DEVICE bool apply_gains(Solution& solution) const {
        Real poison = 0;
#pragma unroll
        for (int u = 0; u < streams; ++u) {
            const Real gain = has_stream(u) ? solver.gain[u * STREAM_LANES + stream_lane()] : 0;
#pragma unroll
            for (int t = 0; t < each; ++t) {
                if (!cancels) solution.x[t][u] = solution.x[t][u] * gain;
                poison = add_poison(poison, solution.x[t][u]);
            }
        }
        return poison == 0;
    }

    DEVICE void erase_lost(Solution& solution) const {
#pragma unroll
        for (int t = 0; t < each; ++t) {
            Cx(&x)[streams] = solution.x[t];
            Real poison = 0;
#pragma unroll
            for (int u = 0; u < streams; ++u) poison = add_poison(poison, x[u]);
            solution.lost[t] = sum_over<STREAM_LANES>(poison) != 0;
#pragma unroll
            for (int u = 0; u < streams; ++u) x[u] = solution.lost[t] ? Cx{0, 0} : x[u];
        }
    }

    DEVICE void write(const Solution& solution, const Output& out, unsigned first,
                      int count) const {
        int to[streams];
#pragma unroll
        for (int u = 0; u < streams; ++u) {
            const int at = u * STREAM_LANES + stream_lane();
            to[u] = !has_stream(u) ? -1 : out.place ? out.place[at] : solver.stream_at(at);
            to[u] *= out.pitch;
        }
        const int wanted = mine.live ? least(count, int(grid.vectors - first)) : 0;
        const unsigned first_vector = grid.first_vector(mine.system);
#pragma unroll
        for (int t = 0; t < each; ++t) {
            if (vector_in_batch(t) >= wanted) break;
            const unsigned index = first_vector + grid.offset(first + vector_in_batch(t));
            if (stream_lane() == 0) out.lost[index] = solution.lost[t];
            const Offset row = Offset(index) * unsigned(out.count);
#pragma unroll
            for (int u = 0; u < streams; ++u) {
                if (to[u] >= 0) (out.symbols + row)[to[u]] = solution.x[t][u];
                if (to[u] >= 0 && cancels) (out.deviation + row)[to[u]] = solution.errors[t][u];
            }
        }
    }

    DEVICE void finish(const Output& out, unsigned first, int count) {
        const bool warp_is_idle = team > 32 && (tile.lane & ~31) / STREAM_LANES >= count;
        if (warp_is_idle) return;
        tile.forget_addresses();
        Solution solution = {};
        multiply_by_block(solution, count);
        if (__any_sync(whole_warp, !apply_gains(solution))) erase_lost(solution);
        tile.forget_addresses();
        write(solution, out, first, count);
    }

    DEVICE void run(const Cx* received, const Output& out, unsigned length) {
#pragma unroll 1
        for (unsigned done = 0; done < length; done += BATCH) {
            const int count = least(length - done, BATCH);
            tile.forget_addresses();
            project(received, mine.share * length + done, count);
            meet<team>();  // the coefficients are complete
            finish(out, mine.share * length + done, count);
            meet<team>();
        }
    }
};

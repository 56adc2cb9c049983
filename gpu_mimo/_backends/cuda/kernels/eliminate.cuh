// Projection elimination of a team's tile.
//
// In each step the pivot's threads publish it, and every thread removes it from its own columns.
// Received vectors always take the short cut. Where that would not be safe, the columns are
// eliminated a second time, which leaves them orthogonal to rounding and makes it so.

struct Elimination {
    Tile& tile;
    Solver& solver;
    EliminationSpace& space;
    Real* votes;

    // Bring each column near 1 by a power of two. A system that is not finite becomes a zero
    // matrix.
    DEVICE void rescale(Real& sigma) {
        Real peak[slots], top = 0, poison = sigma * 0;
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            peak[q] = mmse ? sigma : 0;
#pragma unroll
            for (int v = 0; v < upper; ++v) {
                peak[q] = peak_of(peak[q], tile.x[q][v]);
                poison = add_poison(poison, tile.x[q][v]);
            }
            top = fmax(top, peak[q]);
            peak[q] = max_over<ROW_LANES>(peak[q]);
        }
        top = over_team<team>(poison == 0 ? top : infinity(), votes);
        const bool usable = top <= largest;
        sigma = usable ? sigma : 0;
        if (tile.lane == 0) {
            // Either half is small enough to leave what it multiplies in range.
            space.common_scale = reciprocal_power(top);
            solver.late_scale = reciprocal_power(sqrt(fmin(fmax(top, tiny), largest)));
        }
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            const Real scale = reciprocal_power(usable && peak[q] > 0 ? peak[q] : top);
            if (tile.r == 0 && tile.has_column(q)) space.scale[tile.column(q)] = scale;
#pragma unroll
            for (int v = 0; v < upper; ++v) tile.x[q][v] = usable ? tile.x[q][v] * scale : Cx{0, 0};
        }
    }

    // Stack each column on its diagonal entry. Scaling by a power of two changes no digit, so it is
    // left out where nothing can overflow.
    DEVICE void stack(Real sigma) {
        if (tile.lane == 0) space.common_scale = solver.late_scale = 1;
#pragma unroll 1
        for (bool scaled = false;; scaled = true) {
            using Sums = Scatter<slots>;
            Real energy[slots] = {};
#pragma unroll
            for (int v = 0; v < upper; ++v)
#pragma unroll
                for (int q = 0; q < slots; ++q) energy[q] = add_power(energy[q], tile.x[q][v]);
            Sums::sum(energy, tile.r);
            bool odd = !(sigma >= 0);
#pragma unroll
            for (int i = 0; i < Sums::kept; ++i) {
                const int slot = Sums::origin(tile.r, i), k = tile.column(slot);
                if (slot < 0 || k >= COLUMNS) continue;
                space.energy[k] = energy[i];
                if (!scaled) space.scale[k] = 1;
                const Real total = mmse ? fma(sigma, sigma, energy[i]) : energy[i];
                odd |= !(total > Real(0x1p-16) && total < Real(0x1p16));
            }
            odd = __any_sync(whole_warp, odd && !scaled);
            if (team > 32 ? over_team<team>(odd, votes) == 0 : !odd) break;
            meet<team>();
            rescale(sigma);
        }
        if (tile.lane == 0) {
            space.sigma = sigma;
            space.again = space.idle = false;
        }
        meet<team>();
#pragma unroll
        for (int first = 0; first < lower * ROW_LANES; first += team) {
            const int k = first + tile.lane;
            if (k >= COLUMNS && k < lower * ROW_LANES) space.snr[k] = 0;
            if (k >= COLUMNS) continue;
            const Real norm = sqrt(space.energy[k]);
            Real diagonal = mmse ? fmax(sigma * space.scale[k], Real(LEAST_NOISE) * norm) : norm;
            space.dependence_weight[k] = 0;
            space.diagonal[k] = diagonal = diagonal > 0 ? diagonal : 1;
            const Real ratio = norm * reciprocal(diagonal);
            space.snr[k] = ratio * ratio;
        }
        meet<team>();  // the diagonal is known
    }

    // The lower entries leave the registers as soon as their columns are done.
    template <class Move>
    DEVICE void for_each_lower(int slot, Move move) {
        const int step = solver.step_of(tile.column(slot));
#pragma unroll
        for (int v = 0; v < lower; ++v) {
            const int at = solver.step_of(tile.row(v));
            if (tile.has_column(slot) && at <= (step | (STREAM_LANES - 1)))
                move(v, solver.place_of(step, at));
        }
    }

    DEVICE void put_lower(int slot) {
        for_each_lower(slot, [&](int v, Cx& entry) {
            entry = v < lower_in(slot) ? tile.x[slot][upper + v] : Cx{0, 0};
        });
    }

    // And they enter them with the first pivot that reaches their rows, here [from, to).
    DEVICE void take_lower(int slot, int from, int to) {
        if (from == to) return;
#pragma unroll
        for (int q = slot; q < slots; ++q) {
            const Real diagonal = tile.has_column(q) ? space.diagonal[tile.column(q)] : 0;
#pragma unroll
            for (int v = from; v < to; ++v) {
                const bool near = v * ROW_LANES < (q + 1) * COLUMN_LANES &&
                                  (v + 1) * ROW_LANES > q * COLUMN_LANES;
                tile.x[q][upper + v] = {near && tile.row(v) == tile.column(q) ? diagonal : 0, 0};
            }
        }
        if (!space.again) return;
#pragma unroll
        for (int q = slot; q < slots; ++q)
            for_each_lower(q, [&](int v, Cx& entry) {
                if (v >= from && v < to) tile.x[q][upper + v] = entry;
            });
    }

    DEVICE Pair* pivot_of(int step) const { return &space.pivots[step & 1][0][tile.r]; }

    DEVICE Measures measure(const Cx* a, int slot, int k, bool with_energy) const {
        Measures part = {};
#pragma unroll
        for (int v = 0; v < upper && with_energy; ++v) part.energy = add_power(part.energy, a[v]);
#pragma unroll
        for (int v = 0; v < lower_in(slot); ++v) {
            const Real entry = power(a[upper + v]);
            part.tolerance = mmse ? fma(entry, space.snr[tile.row(v)], part.tolerance)
                                  : add_power(part.tolerance, a[upper + v]);
            if (mmse) part.below += tile.row(v) == k ? 0 : entry;
        }
        part.tolerance *= Real(RANK_TOLERANCE);
        return part;
    }

    // In a team of several warps the owners also measure the pivot, so that each warp need not.
    DEVICE void publish(int slot, int step, int k) const {
        const int rows = upper + lower_in(slot);
        Pair* pivot = pivot_of(step);
        if (team > 32) space.measures[step & 1][tile.r] = measure(tile.x[slot], slot, k, true);
#pragma unroll
        for (int v = 0; v < rows; v += 2) {
            Pair& pair = pivot[v / 2 * ROW_LANES];
            if (v + 1 < rows) pair = {{tile.x[slot][v], tile.x[slot][v + 1]}};
            if (v + 1 == rows) pair.part[0] = tile.x[slot][v];
        }
    }

    // The removal of a published pivot, stream k's from slot `Slot`, from the slots `First` and
    // later.
    template <int Slot, int First>
    struct Removal {
        static constexpr int rows = upper + lower_in(Slot);
        static constexpr int count = 2 * (slots - First);  // of real inner products
        // If the pivot's owners take its product with itself, they alone know its energy.
        static constexpr bool by_owners = team <= 32 && First == Slot && !cancels;
        using Sums = Scatter<count ? count : 1>;

        const int step, k;
        Cx a[rows + 1];
        Cx products[slots + 1];
        Real sums[count + 1];

        DEVICE Real from_owners(Real x) const {
            return by_owners ? __shfl_sync(whole_warp, x, k * ROW_LANES, least(team, 32)) : x;
        }

        DEVICE void read(const Pair* pivot) {
#pragma unroll
            for (int v = 0; v < rows; v += 2) {
                const Pair& from = pivot[v / 2 * ROW_LANES];
                const Pair pair = v + 1 < rows ? from : Pair{{from.part[0], {}}};
                a[v] = pair.part[0];
                a[v + 1] = pair.part[1];
            }
        }

        DEVICE void multiply(const Tile& tile, int first_row, int end_row) {
#pragma unroll
            for (int v = first_row; v < end_row; ++v)
#pragma unroll
                for (int q = First; q < slots; ++q) add_inner(products[q], a[v], tile.x[q][v]);
        }

        DEVICE void sum_products(int row_lane) {
#pragma unroll
            for (int n = 0; n < count; ++n)
                sums[n] = n % 2 ? products[First + n / 2].im : products[First + n / 2].re;
            if (count) Sums::sum(sums, row_lane);
        }

        // Slot q's inner product times `scale`, in all its row lanes.
        DEVICE Cx coefficient(int q, Real scale) const {
            auto part = [&](int n) {
                const Real scaled = sums[Sums::place_of(n)] * scale;
                if (ROW_LANES == 1) return scaled;
                return __shfl_sync(whole_warp, scaled, Sums::lane_of(n), ROW_LANES);
            };
            return {part(2 * (q - First)), part(2 * (q - First) + 1)};
        }

        // What is left of the pivot's upper part is rounding.
        DEVICE void clear_upper(Tile& tile) {
#pragma unroll
            for (int v = 0; v < upper; ++v) a[v] = {0, 0};
#pragma unroll
            for (int q = 0; q < slots; ++q) {
                products[q] = {0, 0};
                if ((cancels || q == Slot) && tile.column(q) == k) tile.clear_upper(q);
            }
        }
    };

    // This lane's part of the pivot's measures.
    template <int Slot, int First>
    DEVICE Measures measures_of(const Removal<Slot, First>& pivot) const {
        if (team > 32) return space.measures[pivot.step & 1][tile.r];
        if (!pivot.by_owners) return measure(pivot.a, Slot, pivot.k, true);
        Measures part = measure(tile.x[Slot], Slot, pivot.k, false);
        part.energy = pivot.products[Slot].re;
        return part;
    }

    // The rank test. It clears a pivot that is only rounding, and its part of the energy.
    template <int Slot, int First>
    DEVICE bool is_dependent(Removal<Slot, First>& pivot, Measures& part) {
        const int k = pivot.k;
        const bool knows = !pivot.by_owners || tile.column(Slot) == k;
        // The whole energy can only be below the whole tolerance if some lane's part is.
        if (!__any_sync(whole_warp, knows && part.energy <= part.tolerance)) return false;
        const Real tolerance = pivot.from_owners(sum_over<ROW_LANES>(part.tolerance));
        const bool negligible = pivot.from_owners(sum_over<ROW_LANES>(part.energy)) <= tolerance;
        const bool dependent =
            negligible &&
            (!mmse || space.sigma * space.scale[k] <= Real(LEAST_NOISE) * sqrt(space.energy[k]));
        if (tile.lane == 0 && dependent && tolerance > 0)
            space.dependence_weight[pivot.step] = reciprocal(tolerance);
        // What a second pass puts back into a column that noise holds up is small, but no rounding.
        if (space.again ? dependent : negligible) {
            part.energy = 0;
            pivot.clear_upper(tile);
        }
        return dependent;
    }

    // The pivot's energy without its diagonal entry.
    template <int Slot, int First>
    DEVICE Real signal_of(const Removal<Slot, First>& pivot, const Measures& part) const {
        if (pivot.by_owners && !mmse) return pivot.from_owners(pivot.sums[0]);
        return pivot.from_owners(
            sum_over<ROW_LANES>(mmse ? part.energy + part.below : part.energy));
    }

    // Remove the pivot wherever waiting(slot) holds. Tells lost(slot, energy) what each column
    // lost.
    template <int Slot, int First, class Waiting, class Lost>
    DEVICE void remove(int step, int k, Waiting waiting, Lost lost) {
        Removal<Slot, First> pivot = {step, k};
        pivot.read(pivot_of(step));
        pivot.multiply(tile, 0, upper);
        Measures part = measures_of(pivot);
        const bool dependent = is_dependent(pivot, part);
        if (mmse) pivot.multiply(tile, upper, pivot.rows);
        pivot.sum_products(tile.r);

        const Real signal = signal_of(pivot, part);
        const Real total = mmse ? fma(space.diagonal[k], space.diagonal[k], signal) : signal;
        const Real inverse = dependent ? 0 : reciprocal(total);
        if (tile.lane == 0) solver.inverse_energy[step] = inverse;
        if (tile.lane == 0 && mmse) space.signal[step] = signal;

#pragma unroll
        for (int q = First; q < slots; ++q) {
            Cx factor = pivot.coefficient(q, team < 32 && space.idle ? 0 : -inverse);
            lost(q, power(factor) * total);
            factor = waiting(q) ? factor : Cx{0, 0};
#pragma unroll
            for (int v = 0; v < pivot.rows; ++v) add_product(tile.x[q][v], pivot.a[v], factor);
        }
    }

#if CANCELS
    // A residual energy that has been lowered to this share of the column's has lost too many
    // digits to order the columns by.
    static constexpr Real stale_share = Real(0x1p-10);

    DEVICE int stream_in(int slot) const { return least(tile.column(slot), COLUMNS - 1); }

    DEVICE Real unscaled(int slot, Real energy) const {
        const Real ratio = space.common_scale / space.scale[stream_in(slot)];
        return energy * ratio * ratio;
    }

    DEVICE Real first_energy(int slot) const {
        const int k = stream_in(slot);
        return space.energy[k] + mmse * space.diagonal[k] * space.diagonal[k];
    }

    // Measure anew each residual that has fallen below its bound.
    DEVICE void refresh(Real (&residual)[slots], const Real (&stale_below)[slots]) const {
        auto is_stale = [&](int q) { return residual[q] < stale_below[q]; };
        bool any_stale = false;
#pragma unroll
        for (int q = 0; q < slots; ++q) any_stale |= is_stale(q);
        if (!__any_sync(whole_warp, any_stale)) return;
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            Real energy = 0;
#pragma unroll
            for (int v = 0; v < upper + mmse * lower; ++v) energy = add_power(energy, tile.x[q][v]);
            energy = sum_over<ROW_LANES>(energy);
            if (is_stale(q)) residual[q] = energy;
        }
    }

    // The stream with the least residual. A second pass keeps the order of the first.
    DEVICE int choose(int step, const Real (&residual)[slots], int taken) {
#pragma unroll
        for (int q = 0; q < slots; ++q)
            if (tile.r == 0)
                space.strength[tile.column(q)] =
                    taken >> q & 1 ? infinity() : unscaled(q, residual[q]);
        meet<team>();
        int k = 0;
        Real weakest = infinity();
#pragma unroll
        for (int j = 0; j < COLUMNS; ++j)
            if (space.strength[j] < weakest) {
                weakest = space.strength[j];
                k = j;
            }
        if (space.again) k = solver.stream[step];
        if (!space.again && tile.lane == 0) {
            solver.stream[step] = k;
            solver.step[k] = step;
        }
        return k;
    }

    DEVICE void sweep() {
        take_lower(0, 0, lower);
        Real residual[slots], stale_below[slots];
        int taken = 0;  // a bit for each slot whose column has been the pivot
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            residual[q] = first_energy(q);
            stale_below[q] = tile.has_column(q) ? stale_share * residual[q] : -infinity();
        }
#pragma unroll 1
        for (int step = 0; step < COLUMNS; ++step) {
            const int k = choose(step, residual, taken);
#pragma unroll
            for (int q = 0; q < slots; ++q)
                if (tile.column(q) == k) {
                    publish(q, step, k);
                    taken |= 1 << q;
                    stale_below[q] = -infinity();
                }
            meet<team>();
            remove<0, 0>(
                step, k, [&](int q) { return !(taken >> q & 1); },
                [&](int q, Real energy) { residual[q] -= energy; });
            refresh(residual, stale_below);
        }
#pragma unroll
        for (int q = 0; q < slots; ++q) put_lower(q);
    }
#else
    template <int Slot = 0>
    DEVICE void sweep() {
        constexpr int first = Slot * COLUMN_LANES;
        take_lower(Slot, Slot ? lower_in(Slot - 1) : 0, lower_in(Slot));
        // A warp leaves a slot out once its own columns there are done.
        const int last = team > 32 ? (tile.lane | 31) / ROW_LANES : COLUMN_LANES - 1;
#pragma unroll(COLUMNS <= 4 ? 4 : 1)
        for (int p = 0; p < least(COLUMN_LANES, COLUMNS - first); ++p) {
            const int k = first + p;
            if (tile.c == p) publish(Slot, k, k);
            meet<team>();  // the pivot is published
            auto waiting = [&](int q) { return q > Slot || tile.c > p; };
            if (p < last) {
                remove<Slot, Slot>(k, k, waiting, [](int, Real) {});
            } else {
                remove<Slot, Slot + 1>(k, k, waiting, [](int, Real) {});
            }
        }
        put_lower(Slot);
        if constexpr (Slot + 1 < slots) sweep<Slot + 1>();
    }
#endif

    // Fill in the solver, and report(stream, deviation) for linear methods. Returns
    // whether received vectors may take the short cut.
    template <class Report>
    DEVICE bool judge(Real hidden_rounding, Report report) {
        Real inflation = 0, received = 0;
#pragma unroll
        for (int first = 0; first < COLUMNS; first += team) {
            const int at = first + tile.lane;
            if (at >= COLUMNS) continue;
            Real cross_error = 0, dependence = 0;
#pragma unroll
            for (int step = first + 1; step < COLUMNS; ++step) {
                if (step <= at) continue;
                const Real entry = power(solver.entry(step, at));
                cross_error = fma(entry, solver.inverse_energy[step], cross_error);
                dependence = fma(entry, space.dependence_weight[step], dependence);
            }
            const int k = solver.stream_at(at);
            const Real diagonal = space.diagonal[k], scale = space.scale[k];
            const Real own_error = diagonal * diagonal * solver.inverse_energy[at];
            const Real own_bias =
                mmse ? space.signal[at] * solver.inverse_energy[at] : solver.inverse_energy[at] > 0;
            const Real error = own_error + cross_error;
            const Real bias = mmse ? fmax(own_bias - cross_error, own_bias * eps) : own_bias;
            const Real unit = reciprocal(diagonal), boost = reciprocal(bias);
            const Real gain = -(scale * reciprocal(space.common_scale)) * unit;
            const Real noise = fmin(space.sigma * scale * unit, largest);
            const bool valid =
                dependence <= error && bias > Real(LEAST_SINR) && gain * boost >= -largest;
            inflation =
                dependence > error ? infinity() : fmax(inflation, error * (space.snr[k] + mmse));
            received += space.snr[k] > 0 ? space.snr[k] / (noise * noise) : 0;

            solver.gain[at] = valid ? (cancels ? gain : gain * boost) : 0;
#if CANCELS
            const Real top = top_level(k);
            solver.feedback[at] = {valid ? space.common_scale / scale : 0,
                                   valid ? noise : infinity(),
                                   valid ? own_error : 1,
                                   valid ? own_bias : 1,
                                   valid ? bias : 1,
                                   spacing(top),
                                   top};
#else
            report(k, valid ? fmin(noise * sqrt(error * boost), largest) : infinity());
#endif
        }
        inflation = over_team<team>(inflation, votes);
        received = over_team<team, true>(received, votes);
#if CANCELS
        for (int at = tile.lane; at < COLUMNS && inflation > largest; at += team)
            solver.feedback[at].from_symbol = 0;
#endif
        return (ANTENNAS >= 2 * COLUMNS && inflation <= Real(2.5)) ||
               inflation * (received + ANTENNAS) < hidden_rounding;
    }

    template <class Report>
    DEVICE void run(Real sigma, Real hidden_rounding, Report report) {
        stack(sigma);
#pragma unroll 1
        for (;;) {
            sweep();
            const bool again = space.again;
            meet<team>();      // the block is shared
            if (again) break;  // the errors are those of the first pass
            const bool safe = judge(hidden_rounding, report), done = !__any_sync(whole_warp, !safe);
            if (tile.lane == 0 && !done) {
                space.again = true;
                space.idle = safe;
            }
            meet<team>();
            if (done) break;
        }
    }
};

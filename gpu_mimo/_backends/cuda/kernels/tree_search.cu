// K-best, a warp to a received vector; see ../../array/tree_search.py. It takes the columns and the
// solvers that `eliminate` saved. As in the native kernel, a stream's two axes are searched in
// turn.

constexpr int order = ORDERS[0] - '@';
constexpr int levels = top_of(order) + 1, bits = is_pam ? (order + 1) / 2 : order;
constexpr int turns = ceil_div(LIST_SIZE, 32);  // paths of a lane
constexpr Real most_weight = Real(1e24), furthest = Real(1e3), least_margin = 4;

struct Child {
    unsigned short parent;
    unsigned char real_level, imaginary_level;
};

// Paths lie across the banks. In place of a decided estimate, one has its point's two levels.
struct List {
    Cx paths[2][COLUMNS][LIST_SIZE];
    Real costs[LIST_SIZE];
    Child children[LIST_SIZE];
    Cx coefficients[COLUMNS];
};
static_assert(sizeof(List) <= LIST_BYTES, "programs.py sizes the list");

DEVICE int lane() { return threadIdx.x; }
DEVICE Real min_over_warp(Real x) { return -max_over<32>(-x); }

DEVICE int sum_before_lane(int own) {
    int sum = own;
#pragma unroll
    for (int distance = 1; distance < 32; distance *= 2) {
        const int other = __shfl_sync(whole_warp, sum, (lane() - distance) & 31, 32);
        sum += lane() >= distance ? other : 0;
    }
    return sum - own;
}

// Numbers that are not negative are in the order of their bits.
DEVICE int bits_of(float x) { return __float_as_int(x); }
DEVICE long long bits_of(double x) { return __double_as_longlong(x); }
typedef decltype(bits_of(Real())) Bits;

// A lane's candidates, as (path of the lane, level).
struct Keys {
    Real at[turns][levels];

    template <class Visit>
    DEVICE void each(Visit visit) const {
#pragma unroll
        for (int n = 0; n < turns * levels; ++n)
            visit(n / levels, n % levels, at[n / levels][n % levels]);
    }

    DEVICE int own_up_to(Bits limit) const {
        int count = 0;
        each([&](int, int, Real key) { count += bits_of(key) <= limit; });
        return count;
    }

    // Calls keep(place, turn, level, key) for the `wanted` least of the warp's, found by bisection.
    template <class Keep>
    DEVICE void select(int wanted, Keep keep) const {
        Real bottom = largest, top = 0;
        each([&](int, int, Real key) {
            bottom = fmin(bottom, key);
            top = fmax(top, key <= largest ? key : 0);
        });
        Bits too_low = bits_of(min_over_warp(bottom)) - 1, enough = bits_of(max_over<32>(top));
        int count = int(sum_over<32>(own_up_to(enough)));
#pragma unroll 1
        while (count > wanted && enough - too_low > 1) {
            const Bits middle = too_low + (enough - too_low) / 2;
            const int found = int(sum_over<32>(own_up_to(middle)));
            too_low = found < wanted ? middle : too_low;
            enough = found < wanted ? enough : middle;
            count = found < wanted ? count : found;
        }
        // Those that may tie come last, where the surplus is dropped.
        const int sure = own_up_to(too_low);
        int place = sum_before_lane(sure);
        int late_place = int(sum_over<32>(sure)) + sum_before_lane(own_up_to(enough) - sure);
        __syncwarp();  // the old list has been read
        each([&](int turn, int level, Real key) {
            if (bits_of(key) > enough) return;
            const int at = bits_of(key) <= too_low ? place++ : late_place++;
            if (at < wanted) keep(at, turn, level, key);
        });
        __syncwarp();  // the new list is written
    }
};

struct TreeSearch {
    List& list;
    const Solver& solver;
    const Real unit = spacing(levels - 1);
    int count = 1, side = 0;

    DEVICE Real amplitude(int level) const { return (2 * level + 1 - levels) * unit; }
    DEVICE int path_of(int turn) const { return least(32 * turn + lane(), count - 1); }
    DEVICE bool has_path(int turn) const { return 32 * turn + lane() < count; }

    DEVICE Real weight_of(int step) const {
        const Feedback& own = solver.feedback[step];
        const Real variance = own.noise * own.noise * own.own_error;
        return solver.gain[step] != 0 ? fmin(1 / variance, most_weight) : 0;
    }

    // Sets the one first path. Returns whether the vector is finite.
    DEVICE bool begin(const Cx* __restrict__ columns, const Cx* __restrict__ received) {
#pragma unroll 1
        for (int step = 0; step < COLUMNS; ++step) {
            const Cx* column = columns + solver.stream[step] * ANTENNAS;
            Cx sum = {0, 0};
            for (int m = lane(); m < ANTENNAS; m += 32) add_inner(sum, column[m], received[m]);
            sum = {sum_over<32>(sum.re), sum_over<32>(sum.im)};
            if (lane() == 0)
                list.coefficients[step] = sum * (-solver.inverse_energy[step] * solver.late_scale);
        }
        __syncwarp();  // the coefficients are there
        Real poison = 0;
        for (int at = lane(); at < COLUMNS; at += 32) {
            Cx x = {0, 0};
            for (int step = at; step < COLUMNS; ++step)
                add_product(x, solver.entry(step, at), list.coefficients[step]);
            x = x * solver.gain[at];
            poison = add_poison(poison, x);
            // PAM is turned onto the real axis. The couplings are the same for that.
            list.paths[0][at][0] = is_pam ? Cx{x.re + x.im, x.im - x.re} * root_half : x;
        }
        if (lane() == 0) list.costs[0] = 0;
        __syncwarp();  // the first path is there
        return sum_over<32>(poison) == 0;
    }

    DEVICE Cx estimate_of(int step, int path) const {
        const Cx x = list.paths[side][step][path];
        return {fmin(fmax(x.re, -furthest), furthest), fmin(fmax(x.im, -furthest), furthest)};
    }

    // The MMSE estimate's error holds a Gaussian prior, which is taken out again.
    DEVICE Real added(Real estimate, int level, Real weight) const {
        const Real x = amplitude(level);
        const Real prior = fmax(amplitude(0) * amplitude(0) - x * x, Real(0));
        return (x - estimate) * (x - estimate) * weight + prior;
    }

    DEVICE Real least_added(Real estimate, Real weight) const {
        Real lowest = is_pam ? estimate * estimate * weight : infinity();
#pragma unroll
        for (int level = 0; level < levels && !is_pam; ++level)
            lowest = fmin(lowest, added(estimate, level, weight));
        return lowest;
    }

    template <bool IsFirst>
    DEVICE void choose_axis(int step, Real weight) {
        Keys keys;
        Child own[turns];
#pragma unroll
        for (int turn = 0; turn < turns; ++turn) {
            const int path = path_of(turn);
            own[turn] = IsFirst ? Child{(unsigned short)path, 0, 0} : list.children[path];
            const Cx estimate = estimate_of(step, own[turn].parent);
            const Real cost = has_path(turn) ? list.costs[path] : infinity();
            const Real lowest = least_added(estimate.im, weight);
#pragma unroll
            for (int level = 0; level < levels; ++level)
                keys.at[turn][level] =
                    cost + (IsFirst ? lowest + added(estimate.re, level, weight)
                                    : fmax(added(estimate.im, level, weight) - lowest, Real(0)));
        }
        count = least(count * levels, LIST_SIZE);
        keys.select(count, [&](int place, int turn, int level, Real key) {
            Child child = own[turn];
            (IsFirst ? child.real_level : child.imaginary_level) = level;
            list.children[place] = child;
            list.costs[place] = key;
        });
    }

    DEVICE void extend(int step, Real weight) {
        choose_axis<true>(step, weight);
        if (!is_pam) choose_axis<false>(step, weight);
        const Real from_symbol = solver.feedback[step].from_symbol;
        for (int path = lane(); path < count; path += 32) {
            const Child child = list.children[path];
            const Cx point = {amplitude(child.real_level),
                              is_pam ? 0 : amplitude(child.imaginary_level)};
            const Cx change = point - estimate_of(step, child.parent);
            for (int at = 0; at < COLUMNS; ++at) {
                Cx x = list.paths[side][at][child.parent];
                if (at < step)
                    add_product(x, solver.entry(step, at) * -from_symbol * solver.gain[at], change);
                if (at == step) x = {Real(child.real_level), Real(child.imaginary_level)};
                list.paths[1 - side][at][path] = x;
            }
        }
        side = 1 - side;
        __syncwarp();  // the paths are extended
    }

    static DEVICE int label_of(const unsigned short* labels, Cx point) {
        return labels[is_pam ? int(point.re) : int(point.re) * levels + int(point.im)];
    }

    DEVICE void write(const unsigned short* __restrict__ labels, bool is_finite, Cx* symbols,
                      Real* reliabilities) const {
        Real excess[turns], odds[turns], lowest = infinity(), spread = 0, total = 0;
#pragma unroll
        for (int turn = 0; turn < turns; ++turn) lowest = fmin(lowest, list.costs[path_of(turn)]);
        lowest = min_over_warp(lowest);
        Real best = LIST_SIZE;
#pragma unroll
        for (int turn = 0; turn < turns; ++turn) {
            excess[turn] = list.costs[path_of(turn)] - lowest;
            odds[turn] = has_path(turn) ? exp(-excess[turn]) : 0;
            total += odds[turn];
            spread = fmax(spread, excess[turn]);
            best = excess[turn] == 0 ? fmin(best, Real(path_of(turn))) : best;
        }
        total = sum_over<32>(total);
        best = min_over_warp(best);
        const Real unanimous = fmax(max_over<32>(spread), least_margin);

#pragma unroll 1
        for (int step = 0; step < COLUMNS; ++step) {
            const int stream = solver.stream[step];
            Real* out = reliabilities + stream * (1 + bits);
            if (!is_finite || weight_of(step) == 0) {
                if (lane() == 0) symbols[stream] = {0, 0};
                if (lane() <= bits) out[lane()] = lane() ? 0 : infinity();
                continue;
            }
            const Cx decided = list.paths[side][step][int(best)];
            const int label = label_of(labels, decided);
            Real error = 0;
            int differing[turns];
#pragma unroll
            for (int turn = 0; turn < turns; ++turn) {
                const Cx point = list.paths[side][step][path_of(turn)];
                error += odds[turn] * power(point - decided);
                differing[turn] = label_of(labels, point) ^ label;
            }
            Real found = 2 * unit * sqrt(sum_over<32>(error) / total);
#pragma unroll
            for (int bit = 0; bit < bits; ++bit) {
                Real margin = infinity();
#pragma unroll
                for (int turn = 0; turn < turns; ++turn)
                    margin = differing[turn] >> bit & 1 ? fmin(margin, excess[turn]) : margin;
                margin = min_over_warp(margin);
                margin = fmin(fmax(margin <= largest ? margin : unanimous, tiny), llr_limit);
                if (lane() == bits - bit) found = label >> bit & 1 ? -margin : margin;
            }
            if (lane() <= bits) out[lane()] = found;
            const Cx point = {amplitude(int(decided.re)), amplitude(int(decided.im))};
            if (lane() == 0) symbols[stream] = is_pam ? Cx{point.re, point.re} * root_half : point;
        }
    }
};

extern "C" __global__ void __launch_bounds__(SEARCH_THREADS, 1)
    search(const Cx* __restrict__ columns, const Real* __restrict__ solvers,
           const Cx* __restrict__ received, const unsigned short* __restrict__ labels, Cx* symbols,
           bool* lost, Real* reliabilities, Grid grid) {
    __shared__ List list;
    const Offset vector = blockIdx.x, system = grid.system_of(blockIdx.x);
    TreeSearch tree = {list, ((const Solver*)solvers)[system]};
    const bool is_finite =
        tree.begin(columns + system * (ANTENNAS * COLUMNS), received + vector * ANTENNAS);
#pragma unroll 1
    for (int step = COLUMNS - 1; step >= 0 && is_finite; --step)
        if (const Real weight = tree.weight_of(step); weight > 0) tree.extend(step, weight);
    tree.write(labels, is_finite, symbols + vector * COLUMNS,
               reliabilities + vector * (COLUMNS * (1 + bits)));
    if (lane() == 0) lost[vector] = !is_finite;
}

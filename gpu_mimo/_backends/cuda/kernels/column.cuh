// A team of FOLD neighbouring threads holds one column of the stacked matrix (see
// docs/method.md) in registers. Lane r has the rows r, r + FOLD, and so on, so a team reads and
// writes neighbouring addresses. Every index into a column is a constant once loops are unrolled.
//
// All shuffles name the whole warp, so callers branch around them only by a vote.

constexpr unsigned whole_warp = 0xffffffffu;
constexpr int upper = (ANTENNAS + FOLD - 1) / FOLD;
constexpr int lower = (COLUMNS + FOLD - 1) / FOLD;
constexpr int rows = upper + lower;

// What a system keeps for later received vectors, beside its eliminated columns.
struct Table {
    Real inverse_energy[COLUMNS], stream[COLUMNS];                           // by step
    Real gain[COLUMNS], from_decision[COLUMNS], from_entry[COLUMNS];  // by stream
    Real common_scale;
};

struct Grid {
    Index a, f, b;

    // Where a system's s-th vector lies in the received and symbol arrays.
    __device__ __forceinline__ Index vector(Index system, Index s) const {
        return ((system / f * a + s / b) * f + system % f) * b + s % b;
    }
};

__device__ __forceinline__ Real team_sum(Real x) {
#pragma unroll
    for (int distance = 1; distance < FOLD; distance *= 2)
        x += __shfl_xor_sync(whole_warp, x, distance);
    return x;
}

__device__ __forceinline__ Real team_max(Real x) {
#pragma unroll
    for (int distance = 1; distance < FOLD; distance *= 2)
        x = fmax(x, __shfl_xor_sync(whole_warp, x, distance));
    return x;
}

__device__ __forceinline__ void subtract_product(Cx& v, Cx a, Cx c) {
    v.re -= a.re * c.re, v.im -= a.re * c.im;
    v.re += a.im * c.im, v.im -= a.im * c.re;
}

struct Column {
    Cx x[rows];
    int lane;

    // Antenna m is at from[m * step]. A null `from` loads zeros.
    __device__ __forceinline__ void load(const Cx* from, int step, const Real* weights) {
#pragma unroll
        for (int v = 0; v < rows; ++v) {
            const int m = v * FOLD + lane;
            x[v] = {0, 0};
            if (v < upper && m < ANTENNAS && from)
                x[v] = from[m * step] * (weights ? weights[m] : Real(1));
        }
    }

    __device__ __forceinline__ void scale(Real factor) {
#pragma unroll
        for (int v = 0; v < upper; ++v) x[v] = x[v] * factor;
    }

    __device__ __forceinline__ void clear_upper() {
#pragma unroll
        for (int v = 0; v < upper; ++v) x[v] = {0, 0};
    }

    __device__ __forceinline__ Real upper_energy() const {
        Real re = 0, im = 0;
#pragma unroll
        for (int v = 0; v < upper; ++v) re += x[v].re * x[v].re, im += x[v].im * x[v].im;
        return team_sum(re + im);
    }

    // The largest component, or infinity if any is not finite.
    __device__ __forceinline__ Real peak() const {
        Real top = 0, poison = 0;
#pragma unroll
        for (int v = 0; v < upper; ++v) {
            top = fmax(top, fmax(fabs(x[v].re), fabs(x[v].im)));
            poison += x[v].re * 0 + x[v].im * 0;
        }
        return team_max(poison == 0 ? top : infinity());
    }

    // v -= a (a^H v) / (a^H a), with this lane's rows of a at a[0], a[Step], ... Returns a^H v.
    template <int Step>
    __device__ __forceinline__ Cx remove(const Cx* a, Real inverse_energy) {
        Cx straight = {0, 0}, cross = {0, 0};
#pragma unroll
        for (int v = 0; v < (MMSE ? rows : upper); ++v) {
            const Cx entry = a[v * Step];
            straight.re += entry.re * x[v].re, straight.im += entry.re * x[v].im;
            cross.re += entry.im * x[v].im, cross.im -= entry.im * x[v].re;
        }
        const Cx product = {team_sum(straight.re + cross.re), team_sum(straight.im + cross.im)};
        const Cx coefficient = product * inverse_energy;
        __syncwarp();  // a fence: read `a` again, instead of holding it in as many more registers
#pragma unroll
        for (int v = 0; v < rows; ++v) subtract_product(x[v], a[v * Step], coefficient);
        return product;
    }

    // Replace the estimate of `stream`, whose column is a, by its decision in the streams before.
    template <int Step>
    __device__ __forceinline__ void cancel(const Cx* a, int stream, const Table& table,
                                           bool active) {
        constexpr Real unit = SIC_BITS == 1 ? root_half : Real(SPACING);
        constexpr Real top = SIC_BITS <= 1 ? 1 : (1 << SIC_BITS / 2) - 1;
        Cx entry = {0, 0};
#pragma unroll
        for (int v = 0; v < lower; ++v) {
            const bool here = v * FOLD + lane == stream;
            entry.re += here ? x[upper + v].re : 0, entry.im += here ? x[upper + v].im : 0;
        }
        entry = {team_sum(entry.re), team_sum(entry.im)};
        Cx soft = entry * (table.gain[stream] * (1 / unit));
        if (SIC_BITS == 1) soft.re = soft.im = soft.re + soft.im;
        const Cx decision = Cx{nearest_odd(soft.re, top), nearest_odd(soft.im, top)} *
                            (unit * table.from_decision[stream]);
        entry = entry * table.from_entry[stream];
        const Cx change = active ? Cx{decision.re + entry.re, decision.im + entry.im} : Cx{0, 0};
#pragma unroll
        for (int v = 0; v < lower; ++v) {
            const Real others = v * FOLD + lane != stream;
            subtract_product(x[upper + v], a[(upper + v) * Step] * others, change);
        }
    }

    // Write the solution of the vector at `index`, unless that is negative. Stream k goes to
    // place[k], or nowhere if that is negative; with null `place`, to k.
    __device__ __forceinline__ void store(const Table& table, const int* place, int outputs,
                                          Index index, Cx* symbols, bool* lost) const {
        Real poison = 0;
#pragma unroll
        for (int v = 0; v < lower; ++v) {
            const int k = v * FOLD + lane;
            if (k >= COLUMNS) continue;
            const Cx symbol = x[upper + v] * table.gain[k];
            poison += symbol.re * 0 + symbol.im * 0;
        }
        const bool bad = team_sum(poison) != 0;
        if (index < 0) return;
        if (lane == 0) lost[index] = bad;
#pragma unroll
        for (int v = 0; v < lower; ++v) {
            const int k = v * FOLD + lane, to = k >= COLUMNS ? -1 : place ? place[k] : k;
            if (to >= 0)
                symbols[index * outputs + to] = bad ? Cx{0, 0} : x[upper + v] * table.gain[k];
        }
    }
};

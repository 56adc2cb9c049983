// Expectation propagation, a team to a received vector; see ../../array/propagation.py.
//
// Thread j holds column j of the real triangle and of its diagonal block in registers, and is
// axis j's prior. Once its column has been the pivot, it collects row j of the lower block.

constexpr int axes = 2 * COLUMNS, propagating_teams = PROPAGATE_THREADS / TEAM;

// Entry i of a column, in the triangle and in the block.
struct alignas(2 * sizeof(Real)) Entry {
    Real upper, lower;
};

struct PropagationSpace {
    union {
        alignas(16) Entry pivots[2][axes];
        Cx y[ANTENNAS];
    };
    Real prior[axes], votes[ceil_div(TEAM, 32)];
};

// Entry (i, j) of R in real form. PAM sends nothing on its second axes.
DEVICE Real real_entry(const Cx* __restrict__ r, int i, int j) {
    const Cx z = r[i / 2 * COLUMNS + j / 2];
    return j % 2 == 0 ? (i % 2 ? z.im : z.re) : is_pam ? 0 : i % 2 ? z.re : -z.im;
}

// Thread j's entry of Q^H y in real form.
DEVICE Real project(PropagationSpace& space, const Cx* __restrict__ received,
                    const Cx* __restrict__ state, int lane) {
    for (int m = lane; m < ANTENNAS; m += TEAM) space.y[m] = received[m] * state[m].re;
    Real mine = 0;
#pragma unroll 1
    for (int k = 0; k < COLUMNS; ++k) {
        const Cx* q = state + (k + 1) * ANTENNAS;
        Cx z = {0, 0};
        for (int m = lane; m < ANTENNAS; m += TEAM) add_inner(z, q[m], space.y[m]);
        z = {over_team<TEAM, true>(z.re, space.votes), over_team<TEAM, true>(z.im, space.votes)};
        for (int m = lane; m < ANTENNAS; m += TEAM) add_product(space.y[m], q[m], z * Real(-1));
        if (is_pam) z = Cx{z.re + z.im, z.im - z.re} * root_half;
        if (lane / 2 == k) mine = lane % 2 ? z.im : z.re;
    }
    return mine * state[0].im;
}

// Axis `lane`'s mean and variance given the others' priors: unbiased MMSE around `prior`.
DEVICE Belief cavity(PropagationSpace& space, const Cx* __restrict__ r, int lane, Real z,
                     Real precision, Real prior) {
    const bool real = lane < axes;
    const int j = least(lane, axes - 1);
    meet<TEAM>();
    if (real) space.prior[j] = prior;
    meet<TEAM>();
    Entry column[axes], rest = {real ? z : 0, 0};  // z's own column has an entry in each thread
#pragma unroll
    for (int i = 0; i < axes; ++i) {
        column[i] = {real_entry(r, i, j), 0};
        rest.upper = real ? fma(-real_entry(r, j, i), space.prior[i], rest.upper) : 0;
    }
    const Real diagonal = sqrt(precision);
    Real own_bias = 0, own_error = 0, cross_error = 0;
#pragma unroll
    for (int step = 0; step < axes; ++step) {
        Entry* a = space.pivots[step & 1];
        if (lane == step) {
#pragma unroll
            for (int i = 0; i <= step; ++i)
                a[i] = {column[i].upper, i < step ? column[i].lower : diagonal};
        }
        meet<TEAM>();  // the pivot is published
        const Entry mine = lane <= step ? a[j] : Entry{0, 0};
        const Real below = lane < step ? mine.lower * mine.lower : 0;
        const Real signal = over_team<TEAM, true>(fma(mine.upper, mine.upper, below), space.votes);
        const Real along = over_team<TEAM, true>(
            fma(mine.upper, rest.upper, mine.lower * rest.lower), space.votes);
        const Real inverse = reciprocal(fma(a[step].lower, a[step].lower, signal));
        rest = {fma(mine.upper, -along * inverse, rest.upper),
                fma(mine.lower, -along * inverse, rest.lower)};
        cross_error = fma(below, inverse, cross_error);
        if (lane == step) {
            own_bias = signal * inverse;
            own_error = precision * inverse;
        }

        Entry sum = {0, 0};
#pragma unroll
        for (int i = 0; i <= step; ++i)
            sum = {fma(a[i].upper, column[i].upper, sum.upper),
                   fma(a[i].lower, column[i].lower, sum.lower)};
        const Real factor = lane > step ? -(sum.upper + sum.lower) * inverse : 0;
#pragma unroll
        for (int i = 0; i <= step; ++i)
            column[i] = {fma(a[i].upper, factor, column[i].upper),
                         fma(a[i].lower, factor, column[i].lower)};
    }
    const Real bias = fmax(own_bias - cross_error, own_bias * eps), boost = 1 / (precision * bias);
    if (!(bias > Real(LEAST_SINR))) return {0, infinity()};
    return {prior - rest.lower * diagonal * boost, (own_error + cross_error) * boost};
}

extern "C" __global__ void __launch_bounds__(PROPAGATE_THREADS, 1)
    propagate(const Cx* __restrict__ state, const Cx* __restrict__ received, Cx* symbols,
              bool* lost, Cx* deviation, Grid grid, int iterations, Real step) {
    __shared__ PropagationSpace all[propagating_teams];
    PropagationSpace& space = all[threadIdx.x / TEAM];
    const int lane = threadIdx.x % TEAM;
    const unsigned id = blockIdx.x * propagating_teams + threadIdx.x / TEAM;
    const unsigned count = grid.systems * grid.vectors, vector = id < count ? id : count - 1;
    state += Offset(grid.system_of(vector)) * state_size;
    const Real z = project(space, received + Offset(vector) * ANTENNAS, state, lane);

    const Real top = top_level(least(lane / 2, COLUMNS - 1)), unit = spacing(top);
    Real precision = is_pam ? 0.5 : 1, shift = 0;  // see _FIRST_PRECISION
    Belief axis;
#pragma unroll 1
    for (int iteration = 1;; ++iteration) {
        axis =
            cavity(space, state + ANTENNAS * (COLUMNS + 1), lane, z, precision, shift / precision);
        if (iteration == iterations) break;
        const Real known = 1 / axis.variance;
        const Belief level =
            posterior(axis.mean / unit, fmin(known * (unit * unit / 2), llr_limit), top);
        const Real whole = 1 / fmax(level.variance * (unit * unit), Real(1e-6));
        if (!(whole - known > Real(1e-4))) continue;
        precision += step * (whole - known - precision);
        shift += step * (level.mean * unit * whole - axis.mean * known - shift);
    }

    const bool bad = over_team<TEAM>(z * 0 + axis.mean * 0 != 0, space.votes) != 0;
    if (is_pam && lane % 2) axis = {0, 0};
    const Belief other = {__shfl_xor_sync(whole_warp, axis.mean, 1),
                          __shfl_xor_sync(whole_warp, axis.variance, 1)};
    if (id >= count || lane >= axes) return;
    const bool valid = axis.variance + other.variance <= largest;
    const Offset at = Offset(vector) * axes + lane;
    ((Real*)symbols)[at] = bad || !valid ? 0
                           : is_pam      ? (axis.mean + other.mean) * root_half
                                         : axis.mean;
    ((Real*)deviation)[at] = valid ? sqrt(2 * axis.variance) : infinity();
    if (lane == 0) lost[vector] = bad;
}

// Fits an observation's power delay profile (PDP), and the filters that follow from it; see
// `fit_pdp`, `path_estimators` and `residual_filters` in _pdp.py. A thread block to an observation,
// and a row of its stack to a delay. The sample covariance is scaled to a mean power of 1.

// The least noise at which one pass of the stack is enough. Single precision errs by about 1e-6 in
// the covariance. That is then a hundredth of the noise for the powers, which the filters hardly
// depend on, and far less for the filters themselves.
constexpr Real least_for_powers = Real(single ? 1e-4 : 0);
constexpr Real least_for_filters = Real(single ? 2e-3 : 0);

// A value for each path of the thread's rows, as (port, row of the tile).
typedef Real ByPath[2][tile_side];

// Calls visit(port, a).
template <class Visit>
DEVICE void for_each_path(Visit visit) {
    UNROLLED
    for (int n = 0; n < 2 * tile_side; ++n) visit(n % 2, n / 2);
}

struct PdpFitter {
    const Link& link;
    Stack stack;
    const int pilots = stack.pilots;
    Tile sample;    // its lower blocks, and later all
    Tile paths[2];  // A^T for each port
    ByPath powers;
    Real noise, shift;

    // Of a row's value in a mean over the paths, to which each of its threads adds it.
    DEVICE Real share(int a) const {
        return tile_row(a) < link.delays ? reciprocal(Real(2 * side * link.delays)) : 0;
    }

    // Adds up the parts of the sample covariance. Returns the scale that it took out.
    DEVICE Real gather(const Real* __restrict__ parts, Structure& structure) {
        constexpr int in_flight = 8;
        sample = {};
        for (int first = 0; first < link.shares; first += in_flight) {
            UNROLLED
            for (int n = first; n < first + in_flight; ++n) {
                const Real* part = parts + least(n, link.shares - 1) * part_size;
                const Real weight = n < link.shares;
                sample.each([&](Real& entry, int a, int b) {
                    if (b <= a) entry = fma(part[part_place(a, b)], weight, entry);
                });
            }
        }
        Real trace[1] = {};
        sample.each([&](Real entry, int a, int b) {
            trace[0] += tile_row(a) == tile_column(b) ? entry : 0;
        });
        sample.store(stack.memory.factor);
        sum_over_block(trace);
        const Real scale = trace[0] / pilots + NOTHING / LEAST_NOISE;
        const Real unit = 1 / scale;
        structure.trace = trace[0] * unit;
        structure.correlations = 0;  // the thread's own part of them
        const Square& stored = stack.memory.factor;
        sample.each([&](Real& entry, int a, int b) {
            const int row = tile_row(a);
            entry = (b <= a ? entry : stored[tile_column(b)][row]) * unit;
            const Real own_power = entry + stored[row ^ 1][row ^ 1] * unit;
            structure.correlations += squared(entry);
            structure.correlations -= row == tile_column(b) ? squared(own_power) / 4 : 0;
        });
        return scale;
    }

    DEVICE void set_paths() {
        paths[0].each([&](Real& entry, int a, int b) {
            const int pilot = tile_column(b) / 2;
            const bool is_difference = tile_column(b) % 2;
            const bool is_there = tile_row(a) < link.delays && tile_column(b) < pilots;
            const Real turns = link.position(pilot) * (link.delay(tile_row(a)) + shift);
            const Cx wave = half_turns(2 * turns) * (is_there ? 2 * root_half : 0);
            const Cx covered = times_i(wave) * Real(1 - 2 * (pilot % 2));
            entry = is_difference ? wave.im : wave.re;
            paths[1].x[a][b] = is_difference ? covered.im : covered.re;
        });
    }

    // Returns its floor. `found` is not yet raised to the least noise.
    DEVICE Real take_periodogram(ByPath& found, Structure& structure) {
        set_paths();
        stack.parts[0] = paths[0];
        stack.parts[1] = paths[1];
        stack.take_forms(sample, found);
        Real means[2] = {};
        for_each_path([&](int port, int a) {
            found[port][a] *= reciprocal(Real(pilots));
            means[0] += share(a) * reciprocal(fmax(found[port][a], LEAST_NOISE));
            means[1] += share(a) * found[port][a];
        });
        sum_over_block(means);
        structure.variance = 0;  // the thread's own part of it
        for_each_path([&](int port, int a) {
            structure.variance += share(a) * squared(found[port][a] - means[1]);
        });
        return 1 / means[0];
    }

    // Chooses the shift, and completes the `structure`.
    DEVICE void survey(const ByPath& found, Real floor, Structure& structure) {
        Real sums[2] = {structure.variance, structure.correlations};
        sum_over_block(sums);
        structure.variance = sums[0];
        structure.correlations = sums[1];

        auto early = [&](int port, int a) {
            return tile_row(a) < link.early_delays ? found[port][a] : 0;
        };
        Real peaks[3] = {};  // among each port's early paths, and among all
        for_each_path([&](int port, int a) {
            peaks[port] = fmax(peaks[port], early(port, a));
            peaks[2] = fmax(peaks[2], found[port][a]);
        });
        max_over_block(peaks);
        structure.peak = peaks[2];

        Real lead[1] = {-EARLY_MARGIN};
        for_each_path([&](int port, int a) {
            if (early(port, a) > strong_path(link, peaks[port], floor))
                lead[0] = fmax(lead[0], -link.delay(tile_row(a)));
        });
        max_over_block(lead);
        shift = shift_for(link, -lead[0]);
    }

    // Sets the shift and the first powers. Returns whether the pilots have a structure.
    DEVICE bool guess(Structure structure) {
        ByPath found;
        shift = 0;
        survey(found, take_periodogram(found, structure), structure);
        const bool is_structured = structure.is_there(link);
        noise = take_periodogram(found, structure);
        for_each_path([&](int port, int a) {
            const Real raised = fmax(found[port][a], LEAST_NOISE);
            powers[port][a] = first_guess(link, tile_row(a), raised, noise);
        });
        return is_structured;
    }

    // Leaves Q in the stack. The filters are for the noise that is left of all DMRS together.
    DEVICE void factor(bool for_filters) {
        UNROLLED
        for (int port = 0; port < 2; ++port)
            stack.parts[port].each([&](Real& entry, int a, int b) {
                entry = paths[port].x[a][b] * sqrt(powers[port][a]);
            });
        stack.orthonormalize(for_filters ? noise / link.occasions : noise,
                             for_filters ? least_for_filters : least_for_powers);
    }

    // A row of Q N^T is a path's matched filter, times the roots of its power and of the noise.
    DEVICE void improve() {
        ByPath found;
        stack.take_forms(stack.whitened(sample), found);
        Real sums[2] = {};
        for_each_path([&](int port, int a) {
            const Real expected = noise * stack.parts[port].inner(a, stack.parts[port]);
            const Real weight = share(a) * reciprocal(powers[port][a] + tiny);
            sums[0] += weight * found[port][a];
            sums[1] += weight * expected;
            powers[port][a] *= path_growth(link, found[port][a] * reciprocal(expected + tiny));
        });
        sum_over_block(sums);
        noise = fmax(noise * noise_growth(sums[0] / sums[1]), LEAST_NOISE);
    }

    // From Q to the paths' estimators, above what they would leave of the pilots if both ports were
    // declared.
    DEVICE void save_paths(PortPaths* out) {
        stack.times_noise_transposed();
        const Real precision = 1 / noise;
        UNROLLED
        for (int port = 0; port < 2; ++port) {
            stack.parts[port].each([&](Real& entry, int a, int b) {
                const Real snr = powers[port][a] * precision;
                entry *= sqrt(snr * link.occasions);
                out[port].estimators[tile_row(a)][tile_column(b)] = entry;
                out[port].cross[tile_row(a)][tile_column(b)] = paths[port].x[a][b] * snr;
            });
        }
    }

    // What a port explains stays in, as interference.
    DEVICE void leave_in(int port) {
        Matrices& memory = stack.memory;
        __syncthreads();
        paths[port].store(memory.parts[0]);
        stack.parts[port].store(memory.parts[1]);
        __syncthreads();
#pragma unroll 4
        for (int d = 0; d < link.delays; ++d)
            stack.parts[noise_part].each([&](Real& entry, int a, int b) {
                entry += memory.parts[0][d][tile_row(a)] * memory.parts[1][d][tile_column(b)];
            });
    }

    // Rows 2 n and 2 n + 1 of the noise part are the even and the odd filter of pilot n. They are
    // left in the factor's place, with a norm of 1.
    DEVICE void save_filters(ResidualFilters& out) {
        Tile& filters = stack.parts[noise_part];
        Real scales[tile_side];
        UNROLLED
        for (int a = 0; a < tile_side; ++a) {
            const Real energy = filters.inner(a, filters);
            scales[a] = rsqrt(energy + __shfl_xor_sync(whole_warp, energy, 1) + tiny);
        }
        filters.each([&](Real& entry, int a, int b) {
            entry *= scales[a];
            const int distance = pilots / 2 - 1 - tile_row(a) / 2;
            if (distance < 0) return;
            ((Real*)&out[tile_column(b)][distance])[tile_row(a) % 2] = entry * root_half;
        });
        filters.store(stack.memory.factor);
        __syncthreads();  // the filters are saved
    }

    // How alike they make the residuals within a block. Mirror images are as alike.
    DEVICE void save_overlaps(Profile& profile) const {
        const int pilot = threadIdx.x / (per_block - 1);
        const int step = 1 + threadIdx.x % (per_block - 1);
        const int other = pilot / per_block * per_block + (pilot + step) % per_block;
        Real sums[WINDOW / 2] = {};
        if (pilot < pilots / 2) {
            const int image = least(other, pilots - 1 - other);
            const Real sign = image == other ? 1 : -1;
            const Square& filters = stack.memory.factor;
            Cx product = {0, 0};
#pragma unroll 4
            for (int k = 0; k < pilots; k += 4) {
                auto quad = [&](int row) { return *(const Quad*)&filters[row][k]; };
                const Quad one[2] = {quad(2 * pilot), quad(2 * pilot + 1)};
                const Quad two[2] = {quad(2 * image), quad(2 * image + 1)};
                UNROLLED
                for (int n = 0; n < 4; ++n)
                    add_inner(product, {one[0].part[n], one[1].part[n]},
                              {two[0].part[n], sign * two[1].part[n]});
            }
            UNROLLED
            for (int block = 0; block < WINDOW / 2; ++block)
                sums[block] = block == pilot / per_block ? power(product) : 0;
        }
        sum_over_block(sums);
        if (threadIdx.x != 0) return;
        Real total = pilots;
        UNROLLED
        for (int block = 0; block < WINDOW / 2; ++block) {
            const bool is_middle = 2 * block + 1 == link.window_blocks;  // which was half counted
            profile.overlaps[block] = sums[block] * (is_middle ? 2 : 1) + per_block;
            total += 2 * sums[block];
        }
        profile.overlap = total / link.window_blocks;
    }
};

// `spare_matrices` holds the matrices in double precision, which do not fit shared memory.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
    fit_pdp(Allocations allocations, int launch_row, const Real* __restrict__ parts,
            const bool* suppressed, Real* spare_matrices, Real* profiles, Real* paths,
            Cx* residual_filters) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(parts), OWN(spare_matrices), OWN(profiles), OWN(paths), OWN(residual_filters);
    OWN_IF_GIVEN(suppressed);
    __shared__ Pair in_shared[single ? sizeof(Matrices) / sizeof(Pair) : 1];
    if (suppressed && !is_refitted(link, suppressed, part.block / link.observations)) return;
    Matrices& memory = single ? *(Matrices*)in_shared : ((Matrices*)spare_matrices)[part.block];
    PdpFitter fitter = {link, {memory, link.window_pilots(), link.delays}};

    Structure structure;
    const Real scale =
        fitter.gather(parts + Offset(part.block) * link.shares * part_size, structure);
    const bool is_structured = fitter.guess(structure);
#pragma unroll 1
    for (int iteration = 0; iteration <= ITERATIONS; ++iteration) {
        const bool is_last = iteration == ITERATIONS;
        fitter.factor(is_last);
        if (!is_last) fitter.improve();
    }

    fitter.save_paths((PortPaths*)paths + 2 * part.block);
    const int declared = link.declared >> 2 * (part.block % link.observations);
    UNROLLED
    for (int port = 0; port < 2; ++port)
        if (!(declared >> port & 1)) fitter.leave_in(port);
    fitter.save_filters(((ResidualFilters*)residual_filters)[part.block]);

    Profile& profile = ((Profile*)profiles)[part.block];
    fitter.save_overlaps(profile);
    for_each_path([&](int port, int a) {
        if (tile_column(0) == 0) profile.powers[port][tile_row(a)] = fitter.powers[port][a] * scale;
    });
    if (threadIdx.x != 0) return;
    profile.noise = fitter.noise * scale;
    profile.shift = fitter.shift;
    profile.structured = is_structured;
}

static_assert(sizeof(Matrices) == MATRICES_SIZE * sizeof(Real), "../buffers.py sizes the scratch");

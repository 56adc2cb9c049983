// `eliminate` takes channels to symbols, or saves their columns and solvers for `apply`.

constexpr int solver_reals = sizeof(Solver) / sizeof(Real);

// Plain words, whatever they hold: a floating-point move might flush an integer to zero.
DEVICE void copy_solver(void* to, const void* from, int lane) {
    struct alignas(16) Words {
        unsigned word[4];
    };
#pragma unroll 1
    for (int i = lane; i < int(sizeof(Solver) / 16); i += team)
        ((Words*)to)[i] = ((const Words*)from)[i];
}

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    eliminate(const Cx* __restrict__ channel, Real level, const Real* sigmas, const Real* weights,
              int own, const Cx* __restrict__ received, const int* place, Cx* symbols, bool* lost,
              Real* deviation, Cx* columns, Real* solvers, Shares shares, int outputs,
              Real hidden_rounding) {
    Shared& shared = team_memory();
    Assignment chosen;
    chosen.choose(shares);
    const Assignment& mine = shared.assignment;
    auto noise_of = [&](unsigned system) {
        return Noise(level, sigmas, weights, own, system, ANTENNAS);
    };

    Tile tile;
    if (tile.lane == 0) shared.assignment = chosen;
    tile.load<COLUMNS, 1>(channel + Offset(chosen.system) * (ANTENNAS * COLUMNS));
    if (weights) tile.weigh(noise_of(chosen.system).weights);
    Elimination{tile, shared.solver, shared.elimination, shared.votes}.run(
        noise_of(chosen.system).sigma, hidden_rounding, [&](int k, Real spread) {
            const int to = place ? place[k] : k;
            if (mine.live && mine.share == 0 && to >= 0)
                deviation[Offset(mine.system) * outputs + to] = spread;
        });

    scale_for_vectors(tile, shared, noise_of(mine.system).weights);

    if (columns) {
        tile.forget_addresses();
        if (!mine.live) return;
        tile.save(columns + Offset(mine.system) * (ANTENNAS * COLUMNS));
        return copy_solver(solvers + Offset(mine.system) * solver_reals, &shared.solver, tile.lane);
    }
    Substitution{tile, shared.solver, shared.substitution, shares.grid, mine}.run(
        received, {place, outputs, symbols, lost, deviation}, shares.length);
}

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    apply(const Cx* __restrict__ columns, const Real* solvers, const Cx* __restrict__ received,
          const int* place, Cx* symbols, bool* lost, Real* deviation, Shares shares, int outputs) {
    Shared& shared = team_memory();
    Assignment mine;
    mine.choose(shares);

    Tile tile;
    tile.load<1, ANTENNAS>(columns + Offset(mine.system) * (ANTENNAS * COLUMNS));
    if (tile.lane == 0) shared.assignment = mine;
    copy_solver(&shared.solver, solvers + Offset(mine.system) * solver_reals, tile.lane);
    meet<team>();
    Substitution{tile, shared.solver, shared.substitution, shares.grid, shared.assignment}.run(
        received, {place, outputs, symbols, lost, deviation}, shares.length);
}

static_assert(sizeof(Solver) == SOLVER_BYTES, "tiling.py sizes the saved solvers");

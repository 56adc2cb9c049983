// Whether the antennas differ in their noise; see _antennas.py.

// In one block: all of an antenna's power, and the part that its neighbours cannot predict.
struct AntennaPower {
    Real total, own;
};

// The lower triangle of the Gram matrix of an antenna's neighbours, the furthest first, and itself.
struct Neighbourhood {
    Cx gram[PREDICTORS + 1][PREDICTORS + 1];

    static DEVICE int member(const Link& link, int antenna, int n) {
        return (antenna + PREDICTORS - n) % link.antennas;
    }

    // Predictors that are not wanted count as dead.
    DEVICE AntennaPower eliminate(const Link& link) {
        Real totals[PREDICTORS + 1];
        UNROLLED
        for (int n = 0; n <= PREDICTORS; ++n) totals[n] = gram[n][n].re;
        UNROLLED
        for (int n = 0; n < PREDICTORS; ++n) {
            const Real pivot = gram[n][n].re + LEAST_SHARE * totals[n];
            const Real factor = n >= PREDICTORS - link.predictors && pivot > 0 ? -1 / pivot : 0;
            UNROLLED
            for (int i = n + 1; i <= PREDICTORS; ++i) {
                UNROLLED
                for (int j = n + 1; j <= i; ++j)
                    add_inner(gram[i][j], gram[j][n] * factor, gram[i][n]);
            }
        }
        const Real total = totals[PREDICTORS];
        return {total, fmax(gram[PREDICTORS][PREDICTORS].re, LEAST_SHARE * total)};
    }
};

// An antenna's means over the sampled blocks in which it was heard.
struct AntennaNoise {
    Real logarithm = 0, unpredicted = 0;
    bool is_live;

    // `powers` is (sampled block, antenna).
    DEVICE AntennaNoise(const Link& link, const AntennaPower* powers, int antenna) {
        Real blocks = 0;
        LOADS_IN_FLIGHT
        for (int block = 0; block < link.sampled_blocks; ++block) {
            const AntennaPower found = powers[block * link.antennas + antenna];
            const bool is_heard = found.own > 0;
            logarithm += log(is_heard ? found.own : 1);
            unpredicted += found.own * reciprocal(found.total + tiny);
            blocks += is_heard;
        }
        is_live = blocks > 0;
        logarithm /= fmax(blocks, Real(1));
        unpredicted /= fmax(blocks, Real(1));
    }
};

// Sums over the live antennas.
struct Inequality {
    Real live, unpredicted;
    Real scatter;  // of the logarithms about their mean

    // The share of each antenna's excess that is no chance; 0 if their noise counts as equal.
    DEVICE Real believed(const Link& link, Real independent) const {
        const Real freedom = fmax(live - 1, Real(1));
        const Real seen = scatter / freedom;
        const Real spare = fmax(independent - link.predictors - Real(0.5), Real(0.5));
        const Real chance = 1 / (link.sampled_blocks * spare);
        const Real tail = 1 + CHANCE_DEVIATIONS * (sqrt(2 / freedom) + 1 / freedom);
        const Real predictable = 1 - unpredicted / fmax(live, Real(1));
        const Real tolerated = chance * tail + TOLERANCE + INTERFERER_TOLERANCE * predictable;
        return seen > tolerated ? 1 - chance / seen : 0;
    }
};

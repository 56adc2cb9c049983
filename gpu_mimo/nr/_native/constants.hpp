// The array code's constants, under its names. kernel_module.py sets them before any
// kernel runs.
#pragma once

// clang-format off
#define GM_CONSTANTS(X)                                                                            \
    /* _synchronization/_recording.py and _setup/_windows.py */                                    \
    X(CLIP_LEVEL) X(PREFIX) X(PRIOR_CENTRE) X(PRIOR_DECAY)                                         \
    /* _channel_estimation/_least_squares.py and _channel_estimation/_estimator.py */              \
    X(GOOD_FIT) X(POOR_FIT) X(LATEST_DELAY)                                                        \
    /* _noise_estimation/_irc.py and _core/shrinkage.py */                                         \
    X(LEAST_LEVEL) X(STRONG_INTERFERER) X(SUPPRESSOR_LOADING) X(LEAST_LOADING) X(CHANCE_MARGIN)    \
    X(CHANCE_TAIL) X(LEAST_COLOUR) X(DAMPING)                                                      \
    /* _channel_estimation/_pdp.py */                                                              \
    X(ITERATIONS) X(LEAST_NOISE) X(NOTHING) X(STRONG_PATH) X(CLEAR_PATH) X(EARLY_MARGIN)           \
    X(LIKELY_PATH) X(LEAST_GUESS) X(SCEPTICISM) X(FASTEST_DECAY) X(NOISE_STEP)                     \
    /* _noise_estimation/_antennas.py */                                                           \
    X(LEAST_SHARE) X(TOLERANCE) X(INTERFERER_TOLERANCE) X(CHANCE_DEVIATIONS)                       \
    /* _channel_estimation/_dtx.py and _channel_estimation/_doppler.py */                          \
    X(TAIL_DEVIATIONS) X(TAIL_SKEW) X(CHANCE_PURITY) X(OVERFIT) X(OVERFIT_DECAY) X(DOMINANT)       \
    X(LEAKAGE) X(MOST_LEAKAGE) X(SNR_LIMIT)                                                        \
    /* _phase_tracking/_gain.py */                                                                 \
    X(CLEAR_VARIANCE) X(LEAST_MISMATCH) X(LARGEST_MISMATCH) X(MEDIAN_DEVIATION) X(LARGEST_POWER)   \
    /* _phase_tracking/_cpe.py */                                                                  \
    X(STEP) X(LEAST_VARIANCE) X(LARGEST_ERROR) X(FINE_PRECISION) X(LEAST_MISFIT) X(STEP_COST)      \
    X(SQUARED_STEP_COST) X(LARGEST_STEP) X(FALSE_FIT) X(STEEPEST_SLOPE) X(DRIFTS) X(DRIFT_STEP)    \
    X(DRIFT_COST) X(USUAL_DRIFT) X(LARGEST_ENERGY) X(FORBIDDEN)                                    \
    /* _variance_check/_evm.py */                                                                  \
    X(LARGEST_PART) X(SYMBOL_DEVIATIONS) X(SURE_DEVIATIONS) X(SHOULD_FIT) X(LEAST_ALIGNMENT)       \
    X(OVERSHOOT) X(OVERFLOW_SHARE) X(QAM_POWER_VARIANCE)                                           \
    /* _coding/_scaling.py */                                                                      \
    X(STEPS_PER_LLR) X(FOOT_STEPS)

// Those that shape arrays and loops are compiled in, and only checked.
#define GM_SIZES(X)                                                                                \
    X(BLOCK, 12) X(WINDOW, 8) X(WINDOW_STEP, 6) X(MARGIN, 1) X(PREDICTORS, 3) X(ARRIVALS, 6)       \
    X(FIRST_PROBE, 2) X(MOST_SYMBOLS, 14) X(MOST_LAYERS, 12) X(MOST_OCCASIONS, 4)                  \
    /* _standard/_base_graphs.py, _coding/_scaling.py and _coding/_ldpc.py */                      \
    X(CORE_ROWS, 4) X(UNSENT_COLUMNS, 2) X(CHANNEL_LIMIT, 63) X(ATTEMPTS, 3) X(LEVEL_SHIFT, 20)    \
    X(RAMP, 24) X(TRUE_FOOT, 1011) X(LOWEST_LEVEL, 64) X(SAME_SCALE, 2) X(UNEVEN, 16)              \
    X(SAMPLE_RUN, 12) X(MOST_SAMPLES, 2040) X(CERTAIN, 127) X(MESSAGE_LIMIT, 47)                   \
    X(CORRECTION_REACH, 17)
// clang-format on

namespace gm {

#define GM_DECLARE(name) inline double name;
GM_CONSTANTS(GM_DECLARE)
#undef GM_DECLARE
#define GM_DEFINE(name, value) constexpr int name = value;
GM_SIZES(GM_DEFINE)
#undef GM_DEFINE

constexpr double pi = 3.14159265358979323846;

}  // namespace gm

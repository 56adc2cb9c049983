// The array code's constants, under its names. nr/_native/passes.py sets them before any kernel
// runs.
#pragma once

// clang-format off
#define GM_CONSTANTS(X)                                                                            \
    /* _gain.py */                                                                                 \
    X(CLEAR_VARIANCE) X(LEAST_MISMATCH) X(LARGEST_MISMATCH) X(MEDIAN_DEVIATION) X(LARGEST_POWER)   \
    /* _tracking.py */                                                                             \
    X(STEP) X(LEAST_VARIANCE) X(LARGEST_ERROR) X(FINE_PRECISION) X(LEAST_MISFIT) X(STEP_COST)      \
    X(SQUARED_STEP_COST) X(LARGEST_STEP) X(FALSE_FIT) X(STEEPEST_SLOPE) X(DRIFTS) X(DRIFT_STEP)    \
    X(DRIFT_COST) X(USUAL_DRIFT) X(LARGEST_ENERGY) X(FORBIDDEN)                                    \
    /* _verdict.py */                                                                              \
    X(LARGEST_PART) X(SYMBOL_DEVIATIONS) X(SURE_DEVIATIONS) X(SHOULD_FIT) X(LEAST_ALIGNMENT)       \
    X(OVERSHOOT) X(OVERFLOW_SHARE) X(QAM_POWER_VARIANCE)
// clang-format on

namespace gm {

#define GM_DECLARE(name) inline double name;
GM_CONSTANTS(GM_DECLARE)
#undef GM_DECLARE

constexpr double pi = 3.14159265358979323846;

}  // namespace gm

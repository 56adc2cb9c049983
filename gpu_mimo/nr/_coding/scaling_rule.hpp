// The scales at which LLRs of unknown scale are tried; see _scaling.py.

// information(foot) is the sum of the samples' ramps.
template <class Information>
DEVICE int foot_for(int target, Information information) {
    int foot = LOWEST_LEVEL;
    for (int step = 1 << (30 - LEVEL_SHIFT); step; step /= 2)
        if (information(foot + step) >= target) foot += step;
    return foot;
}

DEVICE float steps_at(int foot) { return float(FOOT_STEPS) / __int_as_float(foot << LEVEL_SHIFT); }

// The steps to a unit of the LLRs, or 0 to skip the attempt.
struct Attempts {
    float steps[ATTEMPTS];
};

template <class Information>
DEVICE Attempts guessed_steps(const int* targets, int received, Information information) {
    const int needed = targets[2 * received];
    const int ample = targets[2 * received + 1];
    const int foot = foot_for(needed, information);
    const bool is_uneven = foot - UNEVEN > LOWEST_LEVEL && information(foot - UNEVEN) < ample;
    const bool is_shrunk = foot > TRUE_FOOT + SAME_SCALE;
    const bool is_same = !is_shrunk && foot >= TRUE_FOOT - SAME_SCALE;
    const float word = float(STEPS_PER_LLR);
    Attempts attempts = {{is_uneven || is_same ? word : 0, is_same ? 0 : steps_at(foot), 0}};
    if (is_shrunk) attempts.steps[2] = word;
    if (is_uneven) attempts.steps[2] = steps_at(foot_for(ample, information));
    return attempts;
}

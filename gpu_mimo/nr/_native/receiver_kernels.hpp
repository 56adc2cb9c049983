// The 5G receiver's kernels, for one instruction set.
#pragma once

#include "nr/_coding/ldpc.hpp"
#include "nr/_channel_estimation/smoothing_design.hpp"
#include "nr/_equalization/equalizer.hpp"
#include "nr/_channel_estimation/smoothing.hpp"
#include "nr/_synchronization/search.hpp"
#include "nr/_noise_estimation/power_sums.hpp"
#include "nr/_noise_estimation/shrinkage.hpp"
#include "nr/_phase_tracking/cpe_scores.hpp"
#include "nr/_variance_check/evm.hpp"

namespace gm {
namespace {

// A Worker carves up its `scratch` when it is made, and then runs one item after another.
template <class Worker, class Work>
constexpr Kernel<Work> kernel_of = {
    [](const Work& job) { return Worker(job, nullptr).scratch.bytes; },
    [](const Work& job, Queue& items, void* scratch) {
        const FlushToZero flush;
        Worker worker(job, scratch);
        for_each_claimed(items, [&](Index item) { worker.run(item); });
    },
};

template <class T>
constexpr UplinkKernels<T> uplink = {
    width<T>,
    kernel_of<Transformer<T>, TransformJob<T>>,
    kernel_of<Matcher<T>, MatchJob<T>>,
    {nullptr, estimate_pilots<T>},
    kernel_of<Correlator<T>, CorrelateJob<T>>,
    kernel_of<PdpFitter, PdpJob>,
    kernel_of<ResidualDesigner<T>, ResidualDesignJob<T>>,
    kernel_of<SmootherDesigner<T>, SmootherDesignJob<T>>,
    kernel_of<WindowFilter<T>, FilterJob<T>>,
    {power_bytes<T>, power_sums<T>},
    kernel_of<Shrinker<T>, ShrinkageJob<T>>,
    kernel_of<Suppressor<T>, SuppressJob<T>>,
    kernel_of<StretchEqualizer<T>, EqualizeJob<T>>,
    {nullptr, score<T>},
    {nullptr, measure_evm<T>},
    {nullptr, correct_variances<T>},
};

constexpr ReceiverKernels receiver = {
    uplink<float>, uplink<double>, {vector_bytes, {ldpc_bytes, decode_ldpc}}};

}  // namespace
}  // namespace gm

// The Python binding: picks the instruction set and shares a job among threads.
// ../backend.py is its only caller, and answers for the shapes of the arrays.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <complex>
#include <stdexcept>

#include "job.hpp"
#include "pool.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace gm {
namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;

using Lengths = std::array<Index, 4>;

// Less work than this per thread, in complex multiplications, does not repay waking it.
constexpr double work_per_thread = 200e3;

std::vector<const InstructionSet*> supported() {
    std::vector<const InstructionSet*> sets;
#if defined(HAVE_X86_KERNELS)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
        sets.push_back(&avx512);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sets.push_back(&avx2);
#endif
    sets.push_back(&portable);
    return sets;
}

template <class T>
const Kernels<T>& kernels_for(const std::string& isa) {
    for (const InstructionSet* set : supported()) {
        if (isa != set->name) continue;
        if constexpr (sizeof(T) == sizeof(float))
            return set->single;
        else
            return set->twice;
    }
    throw std::invalid_argument("this processor does not run " + isa);
}

Grid grid_of(const Lengths& lengths) { return {lengths[0], lengths[1], lengths[2], lengths[3]}; }

int threads_for(double work, int limit) {
    return int(std::clamp(work / work_per_thread, 1.0, double(std::max(limit, 1))));
}

Queue queue_of(Index count, int threads, Index longest) {
    return {count, std::clamp<Index>(count / (16 * threads), 1, longest), 0};
}

// Kept between calls, since fresh memory costs a page fault per page. `bytes` grows so that each
// thread's part starts on a page of its own.
char* working_memory(std::size_t& bytes, int threads) {
    thread_local std::vector<char> memory;
    constexpr std::size_t page = 4096;
    bytes = (bytes + 2 * page) / page * page;
    if (memory.size() < bytes * threads + page) memory.resize(bytes * threads + page);
    return memory.data() + (-std::uintptr_t(memory.data()) & (page - 1));
}

// Share `count` items among threads, each with `bytes` of working memory.
template <class Work>
void share_out(void (*kernel)(const Work&, Queue&, void*), const Work& job, Index count,
               int threads, std::size_t bytes) {
    threads = int(std::min<Index>(threads, count));
    Queue queue = queue_of(count, threads, 16);
    char* scratch = working_memory(bytes, threads);
    const nb::gil_scoped_release unlocked;
    run_in_parallel(threads, [&](int seat) { kernel(job, queue, scratch + seat * bytes); });
}

template <class T>
class BoundPlan {
  public:
    BoundPlan(const std::string& isa, int antennas, int columns, bool mmse,
              const std::vector<int>& orders, int iterations, const std::vector<int>& wanted,
              T rank_tolerance, T least_noise, T least_sinr, T hidden_rounding)
        : kernels_(kernels_for<T>(isa)), orders_(orders), position_(columns, -1) {
        const int outputs = int(wanted.size());
        for (int n = 0; n < outputs; ++n) position_.at(wanted[n]) = columns - outputs + n;
        int next = 0;
        for (int& position : position_)
            if (position < 0) position = next++;
        plan_ = {antennas,
                 columns,
                 outputs,
                 mmse,
                 orders.empty() ? nullptr : orders_.data(),
                 iterations,
                 position_.data(),
                 rank_tolerance,
                 least_noise,
                 least_sinr,
                 hidden_rounding,
                 {}};
        plan_.geometry = kernels_.geometry(plan_);
    }
    BoundPlan(const BoundPlan&) = delete;

    const Geometry& geometry() const { return plan_.geometry; }

    Index state_size() const {
        if (plan_.iterations) return 2 * triangle_state(plan_.antennas, plan_.columns);
        return Index(geometry().fold) * geometry().state_size;
    }

    // `level` stands for a missing `sigma`.
    void run(int limit, const Lengths& lengths, Array<const std::complex<T>> channel, T level,
             Array<const T> sigma, Array<const T> weights, Array<T> deviation, Array<T> state_out,
             Array<const T> state_in, Array<const std::complex<T>> received,
             Array<std::complex<T>> symbols, Array<bool> lost, Array<const std::complex<T>> blend,
             Array<const std::complex<T>> whitener) const {
        Job<T> job = {plan_,
                      grid_of(lengths),
                      1,
                      (const T*)channel.data(),
                      sigma.is_valid() ? sigma.data() : &level,
                      weights.data(),
                      !sigma.is_valid() || sigma.size() == 1,
                      weights.size() == std::size_t(plan_.antennas),
                      deviation.data(),
                      state_out.data(),
                      state_in.data(),
                      (const T*)received.data(),
                      (T*)symbols.data(),
                      lost.data()};
        if ((job.whitener = (const T*)whitener.data()))
            job.repeat =
                job.grid.g * job.grid.f / (whitener.size() / plan_.antennas / plan_.antennas);
        if (blend.is_valid())
            job.interpolation = {int(blend.shape(1)),   int(channel.shape(1)), int(blend.shape(2)),
                                 plan_.antennas,        plan_.columns,         job.channel,
                                 (const T*)blend.data()};
        const Index systems = job.grid.g * job.grid.f;
        const Index vectors = job.received ? job.grid.a * job.grid.b : 0;
        const double size = plan_.columns + 4;
        const double work = (plan_.antennas + 4) * size * (vectors + (job.channel ? size : 0)) +
                            vectors * plan_.iterations * size * size * size;
        const int threads = threads_for(systems * work, limit);
        if (plan_.iterations) {
            const Index groups = (systems * std::max<Index>(vectors, 1) - 1) / kernels_.lanes + 1;
            return share_out(vectors ? kernels_.propagate : kernels_.triangularise, job, groups,
                             threads, kernels_.propagation_bytes(plan_));
        }
        eliminate(job, systems, vectors, threads);
    }

  private:
    void eliminate(Job<T> job, Index systems, Index vectors, int threads) const {
        // Few systems with many vectors each would leave lanes and threads idle.
        const Index places = geometry().systems;
        const Index copies =
            std::min(places * threads / systems, std::max(places / systems, vectors / 64));
        job.copies = std::max<Index>(1, std::min(copies, vectors));
        const Index groups = (systems * job.copies + places - 1) / places;
        share_out(kernels_.run, job, groups, threads,
                  geometry().scratch_bytes + kernels_.staging_bytes(job));
    }

    const Kernels<T>& kernels_;
    std::vector<int> orders_, position_;
    Plan<T> plan_;
};

template <class T>
void demap(const std::string& isa, int limit, const Lengths& lengths,
           Array<const std::complex<T>> symbols, Array<const bool> lost, Array<const T> deviation,
           bool per_axis, int bits, T scale, nb::ndarray<nb::c_contig, nb::device::cpu> out) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    auto as = [&](auto item) {
        return (decltype(item)*)(out.dtype() == nb::dtype<decltype(item)>() ? out.data() : nullptr);
    };
    const DemapJob<T> job = {grid_of(lengths),
                             int(symbols.size() / lost.size()),
                             bits,
                             (const T*)symbols.data(),
                             deviation.data(),
                             per_axis,
                             lost.data(),
                             scale,
                             as(T()),
                             as(std::int8_t()),
                             as(std::uint8_t())};
    const int threads = threads_for(4.0 * symbols.size() * bits, limit);
    Queue queue = {Index(lost.size()), std::max<Index>(lost.size() / (4 * threads), 256), 0};
    const nb::gil_scoped_release unlocked;
    run_in_parallel(threads, [&](int) { kernels.demap(job, queue); });
}

template <class T>
void factor_covariances(const std::string& isa, int limit, Array<const std::complex<T>> covariance,
                        T eps, Array<std::complex<T>> whitener, Array<bool> skewed) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    const int antennas = int(covariance.shape(covariance.ndim() - 1));
    const CovarianceJob<T> job = {
        Index(skewed.size()), antennas,     eps, (const T*)covariance.data(),
        (T*)whitener.data(),  skewed.data()};
    share_out(kernels.factor_covariances, job, (job.count - 1) / kernels.lanes + 1,
              threads_for(covariance.size() * (antennas / 3.0 + 8), limit),
              kernels.covariance_bytes(antennas));
}

// `data` is (G, A, F, B, M, n), with its last two axes contiguous.
template <class T>
void whiten(const std::string& isa, int limit, Array<const std::complex<T>> whitener,
            nb::ndarray<const std::complex<T>, nb::ndim<6>, nb::device::cpu> data,
            Array<std::complex<T>> out) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    Lengths lengths, strides;
    for (int axis = 0; axis < 4; ++axis)
        lengths[axis] = data.shape(axis), strides[axis] = data.stride(axis);
    const int antennas = int(data.shape(4)), columns = int(data.shape(5));
    const int threads = threads_for(data.size() * (antennas / 2.0 + 4), limit);
    const Index systems = lengths[0] * lengths[2];
    const Index pieces = std::clamp<Index>(4 * threads / systems, 1, lengths[1] * lengths[3]);
    const WhitenJob<T> job = {
        grid_of(lengths),          grid_of(strides),      antennas,      columns, pieces,
        (const T*)whitener.data(), (const T*)data.data(), (T*)out.data()};
    share_out(kernels.whiten, job, systems * pieces, threads,
              kernels.whiten_bytes(antennas, columns));
}

template <class T>
void smooth(const std::string& isa, int limit, Array<const std::complex<T>> filters,
            Array<const std::complex<T>> snapshots, Array<const std::int32_t> sources,
            Array<const std::int32_t> places, Array<std::complex<T>> out) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    const SmoothingJob<T> job = {int(filters.shape(1)),
                                 int(filters.shape(2)),
                                 int(filters.shape(3)),
                                 int(snapshots.shape(1)),
                                 int(snapshots.shape(2)),
                                 int(snapshots.shape(4)),
                                 int(places.size()),
                                 (const T*)filters.data(),
                                 (const T*)snapshots.data(),
                                 sources.data(),
                                 places.data(),
                                 (T*)out.data()};
    share_out(kernels.smooth, job, filters.shape(0) * job.windows,
              threads_for(double(out.size()) * job.pilots, limit), kernels.smoothing_bytes(job));
}

template <class T>
void bind(nb::module_& module, const char* name) {
    using Bound = BoundPlan<T>;
    using List = const std::vector<int>&;
    const auto array = [](const char* name) { return nb::arg(name).noconvert().none(); };
    nb::class_<Bound>(module, name)
        .def(nb::init<const std::string&, int, int, bool, List, int, List, T, T, T, T>())
        .def_prop_ro("fold", [](const Bound& plan) { return plan.geometry().fold; })
        .def_prop_ro("upper", [](const Bound& plan) { return plan.geometry().upper; })
        .def_prop_ro("stride", [](const Bound& plan) { return plan.geometry().stride; })
        .def_prop_ro("state_size", &Bound::state_size)
        .def("run", &Bound::run, "threads"_a, "grid"_a, array("channel"), "level"_a, array("sigma"),
             array("weights"), array("deviation"), array("state_out"), array("state_in"),
             array("received"), array("symbols"), array("lost"), array("blend") = nb::none(),
             array("whitener") = nb::none());
    module.def("demap", &demap<T>, "isa"_a, "threads"_a, "grid"_a, array("symbols"), array("lost"),
               array("deviation"), "per_axis"_a, "bits"_a, "scale"_a, array("out"));
    module.def("factor_covariances", &factor_covariances<T>, "isa"_a, "threads"_a,
               array("covariance"), "eps"_a, array("whitener"), array("skewed"));
    module.def("smooth", &smooth<T>, "isa"_a, "threads"_a, array("filters"), array("snapshots"),
               array("sources"), array("places"), array("out"));
    module.def("whiten", &whiten<T>, "isa"_a, "threads"_a, array("whitener"), array("data"),
               array("out"));
}

}  // namespace
}  // namespace gm

NB_MODULE(_gpu_mimo_native, module) {
    nb::set_leak_warnings(false);  // plans are cached until the interpreter exits
    module.attr("source_digest") = SOURCE_DIGEST;
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const gm::InstructionSet* set : gm::supported()) names.push_back(set->name);
        return names;
    });
    gm::bind<float>(module, "PlanSingle");
    gm::bind<double>(module, "PlanDouble");
}

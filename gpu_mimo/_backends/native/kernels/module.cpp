// The Python binding: picks the instruction set and shares a job among threads.
// ../backend.py is its only caller, and answers for the shapes of the arrays.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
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
        if constexpr (sizeof(T) == sizeof(float)) return set->single;
        else return set->twice;
    }
    throw std::invalid_argument("this processor does not run " + isa);
}

template <class A>
Grid grid_of(const A& array) {
    return {Index(array.shape(0)), Index(array.shape(1)), Index(array.shape(2)),
            Index(array.shape(3))};
}

int threads_for(double work, int limit) {
    return int(std::clamp(work / work_per_thread, 1.0, double(std::max(limit, 1))));
}

Queue queue_of(Index count, int threads, Index longest) {
    return {count, std::clamp<Index>(count / (16 * threads), 1, longest), 0};
}

template <class T>
class BoundPlan {
  public:
    BoundPlan(const std::string& isa, int antennas, int columns, bool mmse, int sic_bits,
              const std::vector<int>& wanted, T rank_tolerance, T least_noise, T least_sinr)
        : kernels_(kernels_for<T>(isa)), position_(columns, -1) {
        const int outputs = int(wanted.size());
        for (int n = 0; n < outputs; ++n) position_.at(wanted[n]) = columns - outputs + n;
        int next = 0;
        for (int& position : position_)
            if (position < 0) position = next++;
        plan_ = {antennas, columns, outputs, mmse,  sic_bits, position_.data(),
                 rank_tolerance, least_noise,   least_sinr,   kernels_.geometry(antennas, columns)};
    }
    BoundPlan(const BoundPlan&) = delete;

    const Geometry& geometry() const { return plan_.geometry; }

    void run(int limit, Array<const std::complex<T>> channel, Array<const T> sigma,
             Array<const T> weights, Array<T> deviation, Array<T> state_out,
             Array<const T> state_in, Array<const std::complex<T>> received,
             Array<std::complex<T>> symbols, Array<bool> lost) const {
        const Grid grid = received.is_valid() ? grid_of(received) : grid_of(channel);
        const Index systems = grid.g * grid.f, vectors = received.is_valid() ? grid.a * grid.b : 0;
        const double per_system = double(plan_.antennas + 4) * (plan_.columns + 4) *
                                  (vectors + (channel.is_valid() ? plan_.columns : 0));
        int threads = threads_for(systems * per_system, limit);

        // Few systems with many vectors each would leave lanes and threads idle.
        const Index places = geometry().systems;
        const Index copies = std::max<Index>(
            1, std::min(places * threads / systems, std::max(places / systems, vectors / 64)));
        const Job<T> job = {plan_,
                            grid,
                            vectors ? std::min(copies, vectors) : 1,
                            (const T*)channel.data(),
                            sigma.data(),
                            weights.data(),
                            sigma.size() == 1,
                            weights.size() == std::size_t(plan_.antennas),
                            deviation.data(),
                            state_out.data(),
                            state_in.data(),
                            (const T*)received.data(),
                            (T*)symbols.data(),
                            lost.data()};
        const Index groups = (systems * job.copies + places - 1) / places;
        threads = int(std::min<Index>(threads, groups));
        Queue queue = queue_of(groups, threads, 16);

        // Kept between calls, since fresh memory costs a page fault per page. Each thread's part
        // starts on a page of its own.
        thread_local std::vector<char> memory;
        constexpr std::size_t page = 4096;
        const std::size_t each = (geometry().scratch_bytes + 2 * page) / page * page;
        if (memory.size() < each * threads + page) memory.resize(each * threads + page);
        char* scratch = memory.data() + (-std::uintptr_t(memory.data()) & (page - 1));

        const nb::gil_scoped_release unlocked;
        run_in_parallel(threads,
                        [&](int seat) { kernels_.run(job, queue, scratch + seat * each); });
    }

  private:
    const Kernels<T>& kernels_;
    std::vector<int> position_;
    Plan<T> plan_;
};

template <class T>
void demap(const std::string& isa, int limit, Array<const std::complex<T>> symbols,
           Array<const T> deviation, Array<const bool> lost, int bits, Array<T> llrs,
           Array<std::uint8_t> hard) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    const DemapJob<T> job = {grid_of(symbols), int(symbols.shape(4)), bits,
                             (const T*)symbols.data(), deviation.data(), lost.data(),
                             llrs.data(), hard.data()};
    const int threads = threads_for(4.0 * symbols.size() * bits, limit);
    Queue queue = {Index(lost.size()), std::max<Index>(lost.size() / (4 * threads), 256), 0};
    const nb::gil_scoped_release unlocked;
    run_in_parallel(threads, [&](int) { kernels.demap(job, queue); });
}

template <class T>
void bind(nb::module_& module, const char* name) {
    using Bound = BoundPlan<T>;
    const auto array = [](const char* name) { return nb::arg(name).noconvert().none(); };
    nb::class_<Bound>(module, name)
        .def(nb::init<const std::string&, int, int, bool, int, const std::vector<int>&, T, T, T>())
        .def_prop_ro("fold", [](const Bound& plan) { return plan.geometry().fold; })
        .def_prop_ro("upper", [](const Bound& plan) { return plan.geometry().upper; })
        .def_prop_ro("stride", [](const Bound& plan) { return plan.geometry().stride; })
        .def_prop_ro("state_size", [](const Bound& plan) { return plan.geometry().state_size; })
        .def("run", &Bound::run, "threads"_a, array("channel"), array("sigma"), array("weights"),
             array("deviation"), array("state_out"), array("state_in"), array("received"),
             array("symbols"), array("lost"));
    module.def("demap", &demap<T>, "isa"_a, "threads"_a, array("symbols"), array("deviation"),
               array("lost"), "bits"_a, array("llrs"), array("hard"));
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

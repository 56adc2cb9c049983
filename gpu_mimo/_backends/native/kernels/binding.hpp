// What the Python bindings share: the choice of instruction set, and the sharing among threads.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <complex>
#include <cstring>
#include <stdexcept>

#include "instruction_set.hpp"
#include "pool.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace gm {
namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using Complex = Array<const std::complex<T>>;
template <class T>
using ComplexOut = Array<std::complex<T>>;
using Indices = Array<const std::int32_t>;
using Doubles = Array<const double>;

// An array argument, which is never converted and may be None.
auto array(const char* name) { return nb::arg(name).noconvert().none(); }

using Lengths = std::array<Index, 4>;

// What K-best spends on a path in one step, in complex multiplications.
constexpr double work_per_path = 100;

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

const InstructionSet& instruction_set(const std::string& isa) {
    for (const InstructionSet* set : supported())
        if (isa == set->name) return *set;
    throw std::invalid_argument("this processor does not run " + isa);
}

template <class T>
const Kernels<T>& kernels_for(const std::string& isa) {
    if constexpr (sizeof(T) == sizeof(float))
        return instruction_set(isa).single;
    else
        return instruction_set(isa).twice;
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

template <class Work>
void run_kernel(const Kernel<Work>& kernel, const Work& job, Index count, int threads) {
    share_out(kernel.run, job, count, threads, kernel.bytes(job));
}

// Jobs of one kernel that the threads share at once, so that small ones keep them all busy.
template <class Work>
class JobList {
  public:
    explicit JobList(const Kernel<Work>& kernel) : kernel_(kernel) {}

    // With `count` items, and so much `work` in complex multiplications.
    void add(const Work& job, Index count, double work) {
        jobs_.push_back(job);
        counts_.push_back(count);
        work_ += work;
        items_ += count;
        bytes_ = std::max(bytes_, kernel_.bytes ? kernel_.bytes(job) : 0);
    }

    void run(int limit) {
        if (!items_) return;
        const int threads = int(std::min<Index>(threads_for(work_, limit), items_));
        std::vector<Queue> queues;
        for (const Index count : counts_) queues.push_back(queue_of(count, threads, 16));
        char* scratch = working_memory(bytes_, threads);
        const nb::gil_scoped_release unlocked;
        run_in_parallel(threads, [&](int seat) {
            // Each thread begins with other jobs, and then helps with what is left.
            const std::size_t first = jobs_.size() * seat / threads;
            for (std::size_t n = first; n < first + jobs_.size(); ++n) {
                Queue& queue = queues[n % jobs_.size()];
                if (__atomic_load_n(&queue.next, __ATOMIC_RELAXED) < queue.count)
                    kernel_.run(jobs_[n % jobs_.size()], queue, scratch + seat * bytes_);
            }
        });
    }

  private:
    const Kernel<Work> kernel_;
    std::vector<Work> jobs_;
    std::vector<Index> counts_;
    double work_ = 0;
    Index items_ = 0;
    std::size_t bytes_ = 0;
};

// The same as `share_out` for work that needs no vectors: calls work(item).
template <class Work>
void in_parallel(Index count, int threads, const Work& work) {
    auto kernel = +[](const Work& each, Queue& items, void*) { for_each_claimed(items, each); };
    share_out(kernel, work, count, threads, 0);
}

template <class T>
class BoundPlan {
  public:
    BoundPlan(const std::string& isa, int antennas, int columns, bool mmse,
              const std::vector<int>& orders, int iterations, const std::vector<int>& wanted,
              T rank_tolerance, T least_noise, T least_sinr, T hidden_rounding, T damping,
              int list_size, const std::vector<std::uint16_t>& labels)
        : kernels_(kernels_for<T>(isa)), orders_(orders), position_(columns, -1), labels_(labels) {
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
                 damping,
                 list_size,
                 labels_.data(),
                 {}};
        plan_.geometry = kernels_.geometry(plan_);
    }
    BoundPlan(const BoundPlan&) = delete;

    const Plan<T>& plan() const { return plan_; }
    const Geometry& geometry() const { return plan_.geometry; }

    Index state_size() const {
        if (plan_.iterations) return 2 * triangle_state(plan_.antennas, plan_.columns);
        return Index(geometry().fold) * geometry().state_size;
    }

    // `level` stands for a missing `sigma`.
    void run(int limit, const Lengths& lengths, Array<const std::complex<T>> channel, T level,
             Array<const T> sigma, Array<const T> weights, Array<T> deviation, Array<T> state_out,
             Array<const T> state_in, Array<const std::complex<T>> received,
             Array<std::complex<T>> symbols, Array<bool> lost,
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
        const Index systems = job.grid.g * job.grid.f;
        const Index vectors = job.received ? job.grid.a * job.grid.b : 0;
        const double size = plan_.columns + 4;
        const double work = (plan_.antennas + 4) * size * (vectors + (job.channel ? size : 0)) +
                            vectors * plan_.iterations * size * size * size +
                            vectors * plan_.list_size * size * work_per_path;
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
        const Index worth_a_copy = plan_.list_size ? 1 : 64;  // vectors
        const Index copies = std::min(places * threads / systems,
                                      std::max(places / systems, vectors / worth_a_copy));
        job.copies = std::max<Index>(1, std::min(copies, vectors));
        const Index groups = (systems * job.copies + places - 1) / places;
        share_out(
            kernels_.run, job, groups, threads,
            geometry().scratch_bytes + kernels_.search_bytes(plan_) + kernels_.staging_bytes(job));
    }

    const Kernels<T>& kernels_;
    std::vector<int> orders_, position_;
    std::vector<std::uint16_t> labels_;
    Plan<T> plan_;
};

}  // namespace
}  // namespace gm

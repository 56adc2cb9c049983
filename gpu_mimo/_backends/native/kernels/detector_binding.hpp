// The detector's bindings. Their callers answer for the arrays' shapes.
#pragma once

#include "binding.hpp"

namespace gm {
namespace {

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
    constexpr Index least_symbols = 2048;  // in a thread's turn
    const Index step =
        std::max<Index>(lost.size() / (4 * threads), least_symbols / job.streams + 1);
    Queue queue = {Index(lost.size()), step, 0};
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

// `prior` is (vector, stream, bit of a symbol).
template <class T>
SoftJob<T> soft_job(Array<const T> levels, Array<const T> prior, T largest_prior) {
    return {Index(prior.shape(0)), int(prior.shape(1)), int(prior.shape(2) / 2),
            levels.data(),         prior.data(),        largest_prior};
}

template <class T>
void run_soft(const std::string& isa, const SoftJob<T>& job, int threads) {
    share_out(kernels_for<T>(isa).soft_pass, job, (job.vectors - 1) / job.run_length + 1, threads,
              0);
}

template <class T>
void soften(const std::string& isa, int limit, Array<const T> levels, Array<const T> prior,
            T largest_prior, Complex<T> channel, Complex<T> received, T least_variance,
            ComplexOut<T> mean, Array<T> root, ComplexOut<T> scaled, ComplexOut<T> left) {
    SoftJob<T> job = soft_job(levels, prior, largest_prior);
    job.antennas = int(received.size() / job.vectors);
    job.channel = (const T*)channel.data();
    job.received = (const T*)received.data();
    job.least_variance = least_variance;
    job.mean = (T*)mean.data();
    job.root = root.data();
    job.scaled = (T*)scaled.data();
    job.left = (T*)left.data();
    run_soft(isa, job, threads_for(16.0 * (channel.size() + prior.size()), limit));
}

template <class T>
void extrinsic(const std::string& isa, int limit, Array<const T> levels, Array<const T> prior,
               T largest_prior, Complex<T> symbols, Array<const T> deviation, T llr_limit,
               Array<T> llrs) {
    SoftJob<T> job = soft_job(levels, prior, largest_prior);
    job.symbols = (const T*)symbols.data();
    job.deviation = deviation.data();
    job.llr_limit = llr_limit;
    job.llrs = llrs.data();
    run_soft(isa, job, threads_for(32.0 * prior.size(), limit));
}

// Returns whether the matrices hold nothing else.
template <class T>
bool diagonals(const std::string& isa, int limit, Complex<T> matrices, ComplexOut<T> out) {
    const int antennas = int(out.shape(out.ndim() - 1));
    bool is_full = false;
    const DiagonalJob<T> job = {antennas, (const T*)matrices.data(), (T*)out.data(), &is_full};
    if (out.size())
        share_out(kernels_for<T>(isa).take_diagonals, job, out.size() / antennas,
                  threads_for(matrices.size(), limit), 0);
    return !is_full;
}

// `data` is (G, A, F, B, M, n), with its last two axes contiguous.
template <class T>
void whiten(const std::string& isa, int limit, Array<const std::complex<T>> whitener,
            nb::ndarray<const std::complex<T>, nb::ndim<6>, nb::device::cpu> data,
            Array<std::complex<T>> out) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    Lengths lengths, strides;
    for (int axis = 0; axis < 4; ++axis) {
        lengths[axis] = data.shape(axis);
        strides[axis] = data.stride(axis);
    }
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
void backward(const std::string& isa, int limit, Complex<T> channel, Complex<T> received,
              Array<const T> sigma, T loading, Complex<T> estimates_gradient,
              Array<const T> errors_gradient, ComplexOut<T> channel_gradient,
              ComplexOut<T> received_gradient, Array<T> variance_gradient, Array<bool> ordinary) {
    const Kernels<T>& kernels = kernels_for<T>(isa);
    BackwardJob<T> job = {};
    job.count = channel.shape(0);
    job.antennas = channel.shape(1);
    job.streams = channel.shape(2);
    job.vectors = received.shape(1);
    job.loading = loading;
    job.channel = (const T*)channel.data();
    job.received = (const T*)received.data();
    job.sigma = sigma.data();
    job.estimates_gradient = (const T*)estimates_gradient.data();
    job.errors_gradient = errors_gradient.data();
    job.channel_gradient = (T*)channel_gradient.data();
    job.received_gradient = (T*)received_gradient.data();
    job.variance_gradient = variance_gradient.data();
    job.ordinary = ordinary.data();
    const int threads = threads_for(channel.size() * (2.0 * job.streams + 4 * job.vectors), limit);
    share_out(kernels.backward, job, (job.count - 1) / kernels.lanes + 1, threads,
              kernels.backward_bytes(job));
}

template <class T>
void bind(nb::module_& module, const char* name) {
    using Bound = BoundPlan<T>;
    using List = const std::vector<int>&;
    nb::class_<Bound>(module, name)
        .def(nb::init<const std::string&, int, int, bool, List, int, List, T, T, T, T, T, int,
                      const std::vector<std::uint16_t>&>())
        .def_prop_ro("fold", [](const Bound& plan) { return plan.geometry().fold; })
        .def_prop_ro("upper", [](const Bound& plan) { return plan.geometry().upper; })
        .def_prop_ro("stride", [](const Bound& plan) { return plan.geometry().stride; })
        .def_prop_ro("state_size", &Bound::state_size)
        .def("run", &Bound::run, "threads"_a, "grid"_a, array("channel"), "level"_a, array("sigma"),
             array("weights"), array("deviation"), array("state_out"), array("state_in"),
             array("received"), array("symbols"), array("lost"), array("whitener") = nb::none());
    module.def("demap", &demap<T>, "isa"_a, "threads"_a, "grid"_a, array("symbols"), array("lost"),
               array("deviation"), "per_axis"_a, "bits"_a, "scale"_a, array("out"));
    module.def("factor_covariances", &factor_covariances<T>, "isa"_a, "threads"_a,
               array("covariance"), "eps"_a, array("whitener"), array("skewed"));
    module.def("diagonals", &diagonals<T>, "isa"_a, "threads"_a, array("matrices"), array("out"));
    module.def("soften", &soften<T>, "isa"_a, "threads"_a, array("levels"), array("prior"),
               "largest_prior"_a, array("channel"), array("received"), "least_variance"_a,
               array("mean"), array("root"), array("scaled"), array("left"));
    module.def("extrinsic", &extrinsic<T>, "isa"_a, "threads"_a, array("levels"), array("prior"),
               "largest_prior"_a, array("symbols"), array("deviation"), "llr_limit"_a,
               array("llrs"));
    module.def("whiten", &whiten<T>, "isa"_a, "threads"_a, array("whitener"), array("data"),
               array("out"));
    module.def("backward", &backward<T>, "isa"_a, "threads"_a, array("channel"), array("received"),
               array("sigma"), "loading"_a, array("estimates_gradient"), array("errors_gradient"),
               array("channel_gradient"), array("received_gradient"), array("variance_gradient"),
               array("ordinary"));
}

void bind_detector(nb::module_& module) {
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const InstructionSet* set : supported()) names.push_back(set->name);
        return names;
    });
    module.def("borrow", [](std::uintptr_t parallel, int threads) {
        borrow({reinterpret_cast<decltype(OpenMpTeam::parallel)>(parallel), threads});
    });
    bind<float>(module, "PlanSingle");
    bind<double>(module, "PlanDouble");
}

}  // namespace
}  // namespace gm

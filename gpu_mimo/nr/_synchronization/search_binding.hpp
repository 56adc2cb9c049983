// The bindings of the passes over samples. The arrays are those of _native/synchronization.py.
#pragma once

#include <numeric>

#include "nr/_native/binding.hpp"

namespace gm {
namespace {

// What a sample costs a transform, in complex multiplications.
constexpr double work_per_sample = 10;

// Python keeps the arrays alive.
template <class T>
class BoundCut {
  public:
    // (antenna, time), contiguous along time.
    using Samples = nb::ndarray<const std::complex<T>, nb::ndim<2>, nb::device::cpu>;

    BoundCut(const std::string& isa, int limit, Samples samples, Array<const Index> firsts,
             Complex<T> roots, Indices places, Complex<T> factors, Complex<T> taper, bool tamed)
        : kernels_(uplink_for<T>(isa)), limit_(limit) {
        cut_.samples = (const T*)samples.data();
        cut_.antenna_stride = samples.stride(0);
        cut_.length = samples.shape(1);
        cut_.windows = firsts.size();
        cut_.antennas = samples.shape(0);
        cut_.size = roots.size();
        cut_.bins = places.size();
        cut_.factor_rows = factors.shape(0);
        cut_.firsts = firsts.data();
        cut_.places = places.data();
        cut_.roots = (const T*)roots.data();
        cut_.factors = (const T*)factors.data();
        cut_.taper = (const T*)taper.data();
        cut_.tamed = tamed;
    }

    void transform(ComplexOut<T> out, bool as_grid) const {
        const TransformJob<T> job = {cut_, as_grid, (T*)out.data()};
        const Index vectors = (signals() + kernels_.lanes - 1) / kernels_.lanes;
        run_kernel(kernels_.transform, job, vectors, threads(0));
    }

    void match(Array<const bool> declared, Complex<T> steering, Array<T> shares) const {
        MatchJob<T> job = {cut_, int(declared.shape(0)), int(steering.shape(1))};
        job.hops_together =
            kernels_.lanes / std::gcd(kernels_.lanes, cut_.factor_rows * cut_.antennas);
        job.declared = declared.data();
        job.steering = (const T*)steering.data();
        job.shares = shares.data();
        const Index items = (shares.shape(0) + job.hops_together - 1) / job.hops_together;
        run_kernel(kernels_.match, job, items, threads(cut_.bins * job.lags));
    }

  private:
    Index signals() const { return cut_.windows * cut_.antennas; }
    int threads(double further_work) const {
        return threads_for(signals() * (cut_.size * work_per_sample + further_work), limit_);
    }

    const UplinkKernels<T>& kernels_;
    const int limit_;
    Cut<T> cut_ = {};
};

template <class T>
void bind_cut(nb::module_& module) {
    using Bound = BoundCut<T>;
    nb::class_<Bound>(module, sizeof(T) == 4 ? "CutSingle" : "CutDouble")
        .def(nb::init<const std::string&, int, typename Bound::Samples, Array<const Index>,
                      Complex<T>, Indices, Complex<T>, Complex<T>, bool>(),
             "isa"_a, "threads"_a, array("samples"), array("firsts"), array("roots"),
             array("places"), array("factors"), array("taper"), "tamed"_a)
        .def("transform", &Bound::transform, array("out"), "as_grid"_a)
        .def("match", &Bound::match, array("declared"), array("steering"), array("shares"));
}

}  // namespace
}  // namespace gm

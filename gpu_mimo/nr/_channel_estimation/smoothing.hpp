// Filters one observation of a window into its residuals, or into its layers' channels; see
// _smoothing.py. Only the rows that the window estimates are worked out.
#pragma once

#include "folding.hpp"
#include "_backends/native/kernels/product.hpp"

namespace gm {
namespace {

template <class T>
class WindowFilter {
    const FilterJob<T>& job;
    const rules::Link& link = rules::link_at(job.link);
    const bool smooths = !job.peak;
    const int filters = smooths ? link.layers : link.observations;
    const int in_block = smooths ? BLOCK : link.per_block;
    const int distances = smooths ? rules::distance_count(link) : link.window_pilots() / 2;

  public:
    Scratch scratch;

    WindowFilter(const FilterJob<T>& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) const {
        const int observation = item % link.observations;
        const int window = item / link.observations % link.windows;
        const Index slot = item / link.observations / link.windows;
        if (smooths && !link.has_users(observation)) return;
        const T scale = smooths ? 1 : 1 / job.peak[slot];
        folded.fold(job.values, folded.first_of(slot, window), observation, scale);
        if (!smooths) return apply(slot, window, observation, rules::mirror_of_pilots(link), false);
        for (int layer = 0; layer < link.layers; ++layer)
            if (link.sources[layer] == observation)
                apply(slot, window, layer, rules::mirror_of_layer(link, layer), link.covers[layer]);
    }

  private:
    const FoldedPilots<T> folded = {link, scratch};

    // The paths of a port whose cover code `is_odd` were divided by i.
    void apply(Index slot, int window, int filter, rules::Mirror mirror, bool is_odd) const {
        const rules::Rows own = rules::own_rows(link, window, in_block);
        const int nearest = own.nearest(mirror);
        const Index first_filter = (slot * filters + filter) * distances + nearest;
        const LeftFactor<T> left = {job.filters + first_filter * 2 * folded.pilots,
                                    2 * (own.furthest(mirror) + 1 - nearest), folded.pilots, 1};

        const int columns = link.columns();
        const Index pitch = 2 * Index(filters) * columns;
        const Index first_row = (slot * link.blocks + link.window_start(window)) * in_block;
        T* out = job.out + first_row * pitch + 2 * filter * columns;
        multiply_real(left, folded.factor(), [=](int r, int v, Vec<T> even, Vec<T> odd) {
            const Vec<T> common = is_odd ? -times_i<T>(even) : even;
            const Vec<T> opposed = is_odd ? odd : times_i<T>(odd);
            const int above = mirror.row_at(nearest + r / 2);
            const int below = mirror.image_of(above);
            if (own.has(above)) store_part(out + above * pitch, columns, v, common + opposed);
            if (own.has(below)) store_part(out + below * pitch, columns, v, common - opposed);
        });
    }
};

}  // namespace
}  // namespace gm

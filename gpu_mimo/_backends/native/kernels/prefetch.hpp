// The arithmetic loops fetch the next group's data, one cache line per row, so that waiting for
// memory overlaps the work instead of alternating with it.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

constexpr int line_bytes = 64;

GM_INLINE void prefetch(std::uintptr_t start, int line) {
    __builtin_prefetch((const void*)(start + line * line_bytes), 0, 2);
}

class Prefetcher {
  public:
    void clear() { count_ = next_ = 0, at_ = end_ = 0; }

    void add(const void* start, Index bytes) {
        const auto at = (std::uintptr_t)start;
        if (count_ < capacity) runs_[count_++] = {at & -line_bytes, at + bytes};
    }

    // The address of the next `lines` lines to fetch, or of `idle` once there are none.
    GM_INLINE std::uintptr_t take(int lines, const void* idle) {
        if (at_ >= end_) {
            if (next_ == count_) return (std::uintptr_t)idle;
            at_ = runs_[next_].at, end_ = runs_[next_].end;
            ++next_;
        }
        at_ += lines * line_bytes;
        return at_ - lines * line_bytes;
    }

    static constexpr int capacity = 64;

  private:
    struct {
        std::uintptr_t at, end;
    } runs_[capacity];
    int count_ = 0, next_ = 0;
    std::uintptr_t at_ = 0, end_ = 0;
};

}  // namespace
}  // namespace gm

#pragma once

#include <functional>

namespace gm {

// Calls work(0) on this thread and work(1) to work(threads - 1) on others, if they get there in
// time. So `work` must take its items from a shared queue until that is empty, and never throw.
void run_in_parallel(int threads, const std::function<void(int)>& work);

// The threads of an OpenMP runtime that another library has loaded.
struct OpenMpTeam {
    void (*parallel)(void (*work)(void*), void* data, unsigned threads, unsigned flags) = nullptr;
    int threads = 0;
};

// From now on the calling thread's work runs on these, or with no threads on our own again.
void borrow(OpenMpTeam team);

}  // namespace gm

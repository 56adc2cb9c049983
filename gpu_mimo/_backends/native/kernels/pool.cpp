// A pool of threads that survives fork, which OpenMP's does not.
#include "pool.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>
#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace gm {
namespace {

// Waking a sleeping thread takes longer than a small job, so wait actively for a moment first.
template <class Condition>
void spin_until(Condition met) {
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(100);
    while (!met() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

class Pool {
  public:
    void run(int threads, const std::function<void(int)>& work) {
        // A second caller works alone: the cores are taken already.
        const std::unique_lock<std::mutex> turn(caller_, std::try_to_lock);
        if (!turn) return work(0);

        std::unique_lock<std::mutex> lock(mutex_);
        try {
            for (; helpers_ < threads - 1; ++helpers_) std::thread([this] { serve(); }).detach();
        } catch (const std::system_error&) {  // no more threads to be had; use those there are
        }
        work_ = &work;
        seats_ = threads - 1;
        lock.unlock();
        for (int seat = 1; seat < threads; ++seat) wake_.notify_one();
        work(0);
        lock.lock();
        seats_ = 0;
        lock.unlock();
        spin_until([this] { return busy_ == 0; });
        lock.lock();
        done_.wait(lock, [this] { return busy_ == 0; });
    }

  private:
    [[noreturn]] void serve() {
        for (;;) {
            spin_until([this] { return seats_ > 0; });
            std::unique_lock<std::mutex> lock(mutex_);
            wake_.wait(lock, [this] { return seats_ > 0; });
            const int seat = seats_--;
            ++busy_;
            lock.unlock();
            (*work_)(seat);
            lock.lock();
            if (--busy_ == 0) done_.notify_one();
        }
    }

    std::mutex caller_, mutex_;
    std::condition_variable wake_, done_;
    const std::function<void(int)>* work_ = nullptr;
    int helpers_ = 0;
    std::atomic<int> seats_{0}, busy_{0};
};

// Never destroyed: its threads outlive main. A forked child has none of them, and perhaps a locked
// mutex, so it starts again with a new pool.
Pool* pool = [] {
#if !defined(_WIN32)
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
    return new Pool;
}();

thread_local OpenMpTeam borrowed;

// Always the whole team, since OpenMP ends the threads that a smaller one leaves out.
void run_on_borrowed(int threads, const std::function<void(int)>& work) {
    std::atomic<int> next_seat{1};
    auto take_seat = [&, caller = std::this_thread::get_id()] {
        const int seat = std::this_thread::get_id() == caller ? 0 : next_seat++;
        if (seat < threads) work(seat);
    };
    const auto run = [](void* each) { (*static_cast<decltype(take_seat)*>(each))(); };
    borrowed.parallel(run, &take_seat, borrowed.threads, 0);
}

}  // namespace

void borrow(OpenMpTeam team) { borrowed = team; }

void run_in_parallel(int threads, const std::function<void(int)>& work) {
    if (threads <= 1) return work(0);
    // PyTorch takes one thread for each pair of hyperthreads. With fewer still, ours are needed.
    if (borrowed.threads > 1 && 2 * borrowed.threads >= threads) return run_on_borrowed(threads, work);
    pool->run(threads, work);
}

}  // namespace gm

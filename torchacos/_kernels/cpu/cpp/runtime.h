// What every kernel shares: views of tensors, scratch arrays and threads. No torch, no Python.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <numeric>
#include <optional>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>
#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif
#ifndef _WIN32
#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>
#endif

// Before a loop, so that it is vectorised without tests for overlapping arrays. Clang's own
// pragma is a demand, and warns where it is not met.
#ifdef __clang__
#define INDEPENDENT_ITERATIONS
#else
#define INDEPENDENT_ITERATIONS _Pragma("GCC ivdep")
#endif

using Index = std::int64_t;

// How many parts of at most `size` it takes to hold `count`.
inline Index parts_of(Index count, Index size) { return (count + size - 1) / size; }
inline Index rounded_up(Index count, Index size) { return parts_of(count, size) * size; }
inline double squared(double value) { return value * value; }

// A tensor of up to four dimensions, as `native.py` packs it. A missing one has no address.
struct Argument {
  Index address;
  Index size[4];
  Index stride[4];
};

// A table of these ends with an empty name.
struct NamedNumber {
  char name[32];
  double value;
};

struct Call {
  const Argument* tensors;
  const NamedNumber* arguments;
  const NamedNumber* constants;  // those of `tuning.py`, whose names are in capitals
  Index threads;

  // NaN for a name that Python did not pass, which no test of a kernel lets through.
  double number(const char* name) const {
    const bool is_constant = name[0] >= 'A' && name[0] <= 'Z';
    for (const NamedNumber* each = is_constant ? constants : arguments; each->name[0]; ++each)
      if (each->name[0] == name[0] && std::strcmp(each->name, name) == 0) return each->value;
    return NAN;
  }
};

template <class T>
struct View {
  T* data;
  const Index* size;
  const Index* stride;

  View(const Call& call, int place)
      : data(reinterpret_cast<T*>(call.tensors[place].address)),
        size(call.tensors[place].size),
        stride(call.tensors[place].stride) {}

  explicit operator bool() const { return data != nullptr; }

  // Item `a` along the first dimension.
  View item(Index a) const {
    View part = *this;
    part.data += a * stride[0];
    ++part.size;
    ++part.stride;
    return part;
  }

  T& operator()(Index a, Index b = 0, Index c = 0, Index d = 0) const {
    return data[a * stride[0] + b * stride[1] + c * stride[2] + (d ? d * stride[3] : 0)];
  }

  // Copy `count` columns of matrix `sample`, from column `first` on, into rows of `width`.
  void read(Index sample, T* to, Index width, Index first = 0, Index count = -1) const {
    if (count < 0) count = size[2];
    const Index step = stride[2];
    for (Index i = 0; i < size[1]; ++i, to += width) {
      const T* from = &(*this)(sample, i, first);
      if (step == 1)
        std::memcpy(to, from, sizeof(T) * count);
      else
        for (Index j = 0; j < count; ++j) to[j] = from[j * step];
    }
  }

  // The reverse, into a tensor whose rows are contiguous.
  void write(Index sample, const T* from, Index width, Index first = 0, Index count = -1) const {
    for (Index i = 0; i < size[1]; ++i)
      std::memcpy(&(*this)(sample, i, first), from + i * width,
                  sizeof(T) * (count < 0 ? size[2] : count));
  }
};

// Zeroed, and aligned to a cache line.
template <class T>
class Array {
  static constexpr std::uintptr_t LINE = 64;
  void* const memory;  // aligned by hand, since old macOS targets lack an aligned `new`
  T* const values;

 public:
  explicit Array(Index count)
      : memory(std::calloc(sizeof(T) * count + LINE - 1, 1)),
        values(
            reinterpret_cast<T*>((reinterpret_cast<std::uintptr_t>(memory) + LINE - 1) & -LINE)) {
    if (!memory) throw std::bad_alloc();
#ifdef __SANITIZE_ADDRESS__
    char* const end = reinterpret_cast<char*>(values + count);
    ASAN_POISON_MEMORY_REGION(end, static_cast<char*>(memory) + sizeof(T) * count + LINE - 1 - end);
#endif
  }
  Array(const Array&) = delete;
  ~Array() { std::free(memory); }
  T* data() const { return values; }
  T& operator[](Index at) const { return values[at]; }
};

// Before the first write to a large output: faults on small pages can cost more than the work.
inline void ask_for_large_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t LARGE = 1 << 21;
  if (std::align(LARGE, LARGE, start, bytes)) madvise(start, bytes / LARGE * LARGE, MADV_HUGEPAGE);
#endif
}

// Python's functions, by address, since the library is not linked to it.
struct Host {
  void* (*release_lock)();
  void (*take_lock)(void*);
  int (*check_signals)();
};
struct Interrupted {};

// Holds Python's lock open for one call, and lets its signal handlers run now and then.
class Watch {
  using Clock = std::chrono::steady_clock;
  const Host& host;
  void* state;
  const std::thread::id caller = std::this_thread::get_id();
  Clock::time_point checked = Clock::now();
  std::atomic<bool> raised{false};

 public:
  static inline thread_local Watch* current = nullptr;
  Watch* const outer = current;  // a signal handler may call a kernel too

  explicit Watch(const Host& python) : host(python), state(python.release_lock()) {
    current = this;
  }
  ~Watch() {
    current = outer;
    host.take_lock(state);
  }

  bool interrupted() {
    if (!raised && std::this_thread::get_id() == caller &&
        Clock::now() - checked > std::chrono::milliseconds(100)) {
      host.take_lock(state);
      raised = host.check_signals() != 0;
      state = host.release_lock();
      checked = Clock::now();
    }
    return raised;
  }
};

// Long loops call this, so that Ctrl-C ends them.
inline void stop_if_interrupted() {
  if (Watch::current->interrupted()) throw Interrupted();
}

class Tasks {
  static constexpr Index LOOK_PERIOD = 256;
  static constexpr Index LOOK_RUN = 8;
  std::atomic<Index> taken{0};
  const Index count;

 public:
  explicit Tasks(Index all) : count(all) {}
  bool next(Index& task) {
    task = taken.fetch_add(1, std::memory_order_relaxed);
    // A run of tasks, so that the thread which hears signals takes one of them.
    if (task % LOOK_PERIOD < LOOK_RUN && task >= LOOK_PERIOD) stop_if_interrupted();
    return task < count;
  }
};

using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned, unsigned);

// torch's idle OpenMP threads spin, and would compete with threads of our own, so we borrow them.
// They do not survive a fork.
#ifdef _WIN32
static OpenMpParallel openmp = nullptr;
#else
static OpenMpParallel openmp = [] {
  pthread_atfork(nullptr, nullptr, [] { openmp = nullptr; });
  return reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
}();
#endif

// Run `work(tasks)` on each of up to `call.threads` threads. A task takes about `cost` operations.
template <class Work>
void in_parallel(const Call& call, Index count, Index cost, const Work& work) {
  constexpr Index COST_OF_A_THREAD = 50000;
  constexpr int SPINS = 2000;  // before the caller sleeps between its looks
  if (count == 0) return;
  Tasks tasks(count);
  std::atomic<bool> starved{false};
  std::atomic<Index> admitted{0};
  std::atomic<Index> working{0};
  const Index threads = std::min({call.threads, count, 1 + count * cost / COST_OF_A_THREAD});
  Watch* const watch = Watch::current;
  const auto caller = std::this_thread::get_id();
  auto guarded = [&] {
    Watch::current = watch;
    ++working;
    try {
      if (admitted++ < threads) work(tasks);  // the others would allocate scratch for nothing
    } catch (const std::bad_alloc&) {
      starved = true;
    } catch (const Interrupted&) {
    }
    --working;
    // Only the caller can hear a signal, so it listens until the others are done.
    for (int turn = 0; std::this_thread::get_id() == caller && working > 0; turn += turn < SPINS) {
      watch->interrupted();
      if (turn < SPINS)
        std::this_thread::yield();
      else
        std::this_thread::sleep_for(std::chrono::microseconds(50));
    }
  };
  if (threads > 1 && openmp) {
    // The whole team, since resizing it costs more than its idle members do.
    openmp([](void* task) { (*static_cast<decltype(guarded)*>(task))(); }, &guarded, call.threads,
           0);
  } else {
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
      for (Index more = 1; more < threads; ++more) helpers.emplace_back(guarded);
    } catch (const std::system_error&) {  // the threads that did start share the tasks
    }
    guarded();
    for (std::thread& helper : helpers) helper.join();
  }
  stop_if_interrupted();
  if (starved) throw std::bad_alloc();
}

// The C interface that `native.py` loads. It links to neither torch nor Python, so one build
// serves every release of both. Nothing here changes the floating-point mode.

#include "runtime.h"

struct Entry {
  const char* name;
  void (*run)(const Call&);
};

namespace {

// SSE2 or NEON.
namespace narrow {
#define BYTES 16
#include "kernels.h"
#undef BYTES
}  // namespace narrow

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
namespace wide {
#define BYTES 32
#include "kernels.h"
#undef BYTES
}  // namespace wide
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#else
namespace wide = narrow;
#endif

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

int torchacos_vector_bits() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
  return 128;
}

// Returns 0, or 1 if memory ran out, 2 if there is no such kernel, or 3 if Python has an error.
int torchacos_run(const char* name, int bits, const Argument* tensors, const double* numbers,
                  int threads, const Host* host) {
  Watch watch(*host);
  for (const Entry* entry = bits == 256 ? wide::table : narrow::table; entry->name; ++entry) {
    if (std::strcmp(entry->name, name) != 0) continue;
    try {
      entry->run({tensors, numbers, threads});
    } catch (const std::bad_alloc&) {
      return 1;
    } catch (const Interrupted&) {
      return 3;
    }
    return 0;
  }
  return 2;
}
}
#pragma GCC visibility pop

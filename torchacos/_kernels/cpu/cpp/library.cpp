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

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma"))), \
                             apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512dq,avx512vl,avx512bw,fma,prefer-vector-width=512")
#endif
namespace widest {
#define BYTES 64
#include "kernels.h"
#undef BYTES
}  // namespace widest
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#else
namespace wide = narrow;
namespace widest = narrow;
#endif

const Entry* find(const Entry* table, const char* name) {
  for (; table->name; ++table)
    if (std::strcmp(table->name, name) == 0) return table;
  return nullptr;
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

int torchacos_vector_bits() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
    return 512;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
  return 128;
}

// Returns 0, or 1 if memory ran out, 2 if there is no such kernel, or 3 if Python has an error.
int torchacos_run(const char* name, int bits, const Argument* tensors, const NamedNumber* arguments,
                  const NamedNumber* constants, int threads, const Host* host) {
  Watch watch(*host);
  const Entry* entry = bits == 512 ? find(widest::table, name) : nullptr;
  if (!entry) entry = find(bits >= 256 ? wide::table : narrow::table, name);
  if (!entry) return 2;
  try {
    entry->run({tensors, arguments, constants, threads});
  } catch (const std::bad_alloc&) {
    return 1;
  } catch (const Interrupted&) {
    return 3;
  }
  return 0;
}
}
#pragma GCC visibility pop

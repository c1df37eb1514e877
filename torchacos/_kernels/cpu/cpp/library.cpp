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

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

// It asks the CPU itself, since `__builtin_cpu_supports` needs a library that clang does not link
// on Windows.
EXPORTED int torchacos_vector_bits() {
#ifdef __x86_64__
  constexpr unsigned AVX_REGISTERS = 0x06;  // as the system says which it saves
  constexpr unsigned AVX512_REGISTERS = 0xe6;
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA)) return 128;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 128;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
  if (has(saved, AVX512_REGISTERS) && has(b, avx512)) return 512;
  if (has(saved, AVX_REGISTERS) && has(b, bit_AVX2)) return 256;
#endif
  return 128;
}

// Returns 0, or 1 if memory ran out, 2 if there is no such kernel, or 3 if Python has an error.
EXPORTED int torchacos_run(const char* name, int bits, const Argument* tensors,
                           const NamedNumber* arguments, const NamedNumber* constants, int threads,
                           const Host* host) {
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

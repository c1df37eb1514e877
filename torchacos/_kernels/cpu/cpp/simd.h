// Vectors of BYTES bytes, and sums over their lanes. Included once for each width.

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(BYTES)));
  typedef T Part __attribute__((vector_size(16)));
  static constexpr Index lanes = BYTES / sizeof(T);
};
template <class T>
using Vector = typename Simd<T>::Vector;
template <class T>
using Part = typename Simd<T>::Part;

// Work matrices have rows of a multiple of this many entries, whose tail is zero. It is a whole
// number of pairs of vectors.
constexpr Index PAD = BYTES == 64 ? 32 : 16;
inline Index padded(Index count) { return rounded_up(count, PAD); }

template <class T>
inline T larger(T a, T b) {
  return a > b ? a : b;
}

template <class T>
inline T smaller(T a, T b) {
  return a < b ? a : b;
}

template <class T>
inline Vector<T> load(const T* from) {
  Vector<T> value;
  __builtin_memcpy(&value, from, BYTES);
  return value;
}

// For a value with several uses, which GCC would otherwise read from memory for each.
template <class T>
inline Vector<T> load_once(const T* from) {
  Vector<T> value = load(from);
#if defined(__x86_64__) && !defined(__clang__)
  asm("" : "+v"(value));
#endif
  return value;
}

template <class T>
inline void store(T* to, Vector<T> value) {
  __builtin_memcpy(to, &value, BYTES);
}

template <class T>
inline Vector<T> filled(T value) {
  return value - Vector<T>{};
}

template <class T>
inline Vector<T> root(Vector<T> value) {
  T values[Simd<T>::lanes];
  store(values, value);
  for (T& each : values) each = std::sqrt(each);
  return load(values);
}

template <class T>
inline Part<T> sum_of_parts(Vector<T> value) {
  Part<T> parts[BYTES / 16];
  __builtin_memcpy(parts, &value, BYTES);
  Part<T> sum = parts[0];
  for (int at = 1; at < BYTES / 16; ++at) sum += parts[at];
  return sum;
}

template <class T>
inline T total(Vector<T> value) {
  const Part<T> sum = sum_of_parts<T>(value);
  if constexpr (sizeof(T) == 4)
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  else
    return sum[0] + sum[1];
}

// A bit for each lane in which a comparison of vectors holds.
template <class Flags>
inline unsigned lane_bits(Flags flags) {
  constexpr int lanes = BYTES / sizeof(flags[0]);
#if BYTES == 64
  const __m512i bits = __m512i(flags);
  return lanes == 16 ? _mm512_test_epi32_mask(bits, bits) : _mm512_test_epi64_mask(bits, bits);
#elif BYTES == 32
  return lanes == 8 ? _mm256_movemask_ps(__m256(flags)) : _mm256_movemask_pd(__m256d(flags));
#else
  unsigned bits = 0;
  for (int lane = 0; lane < lanes; ++lane) bits |= flags[lane] & (1 << lane);
  return bits;
#endif
}

// In each 16 bytes, every second lane of `a` and then of `b`, from lane FIRST on.
template <class T, int FIRST, std::size_t... LANE>
inline Vector<T> every_second(Vector<T> a, Vector<T> b, std::index_sequence<LANE...>) {
  constexpr int HALF = 8 / sizeof(T);
  constexpr int sources[] = {int(LANE / HALF % 2 * Simd<T>::lanes + LANE / (2 * HALF) * 2 * HALF +
                                 LANE % HALF * 2 + FIRST)...};
#ifdef __clang__
  return __builtin_shufflevector(a, b, sources[LANE]...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){sources[LANE]...});
#endif
}

// The totals of COUNT vectors, a power of two, for a few instructions each. It overwrites them.
template <class T, int COUNT>
inline void totals(Vector<T>* vectors, T* sums) {
  constexpr int IN_A_PART = 16 / sizeof(T);
  constexpr auto all = std::make_index_sequence<Simd<T>::lanes>();
#pragma GCC unroll 2
  for (int left = COUNT / 2; left >= COUNT / IN_A_PART; left /= 2) {
#pragma GCC unroll 8
    for (int at = 0; at < left; ++at) {
      const Vector<T> a = vectors[2 * at];
      const Vector<T> b = vectors[2 * at + 1];
      vectors[at] = every_second<T, 0>(a, b, all) + every_second<T, 1>(a, b, all);
    }
  }
#pragma GCC unroll 8
  for (int at = 0; at < COUNT / IN_A_PART; ++at) {
    const Part<T> sum = sum_of_parts<T>(vectors[at]);
    __builtin_memcpy(sums + at * IN_A_PART, &sum, 16);
  }
}

// Of whole vectors. Partial sums are short, so that float32 loses nothing on long ones.
template <class T>
inline double dot(const T* a, const T* b, Index count) {
  constexpr Index lanes = Simd<T>::lanes;
  constexpr Index BLOCK = 512;
  double sum = 0;
  for (Index start = 0; start < count; start += BLOCK) {
    const Index end = smaller(start + BLOCK, count);
    Vector<T> even = {};
    Vector<T> odd = {};
    for (Index at = start; at < end; at += 2 * lanes) {
      even += load(a + at) * load(b + at);
      if (at + lanes < end) odd += load(a + at + lanes) * load(b + at + lanes);
    }
    sum += total<T>(even + odd);
  }
  return sum;
}

// sums[j] = Σᵢ a[i][j]·b[i][j], for padded rows.
template <class T>
inline void column_dots(const T* a, const T* b, Index rows, Index width, T* sums) {
  constexpr Index lanes = Simd<T>::lanes;
  for (Index j = 0; j < width; j += 2 * lanes) {
    Vector<T> left = {};
    Vector<T> right = {};
    for (Index at = j; at < rows * width; at += width) {
      left += load(a + at) * load(b + at);
      right += load(a + at + lanes) * load(b + at + lanes);
    }
    store(sums + j, left);
    store(sums + j + lanes, right);
  }
}

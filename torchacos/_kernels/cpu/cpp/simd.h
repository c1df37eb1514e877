// Vectors of BYTES bytes, and the matrix products built on them. Included once for each width.

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(BYTES)));
  static constexpr Index lanes = BYTES / sizeof(T);
};
template <class T>
using Vector = typename Simd<T>::Vector;

template <class T>
inline Vector<T> load(const T* from) {
  Vector<T> value;
  __builtin_memcpy(&value, from, BYTES);
  return value;
}

template <class T>
inline void store(T* to, Vector<T> value) {
  __builtin_memcpy(to, &value, BYTES);
}

template <class T>
inline T total(Vector<T> value) {
  typedef T Half __attribute__((vector_size(16)));
  Half halves[BYTES / 16];
  __builtin_memcpy(halves, &value, BYTES);
  Half sum = halves[0];
  for (int at = 1; at < BYTES / 16; ++at) sum += halves[at];
  if constexpr (sizeof(T) == 4)
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  else
    return sum[0] + sum[1];
}

template <class T>
inline Vector<T> root(Vector<T> value) {
  T values[Simd<T>::lanes];
  store(values, value);
  for (T& each : values) each = std::sqrt(each);
  return load(values);
}

// Work matrices have rows of a multiple of this many entries, whose tail is zero. It is a whole
// number of pairs of vectors.
constexpr Index PAD = BYTES == 64 ? 32 : 16;
inline Index padded(Index count) { return (count + PAD - 1) / PAD * PAD; }

template <class T>
inline T larger(T a, T b) {
  return a > b ? a : b;
}
template <class T>
inline T smaller(T a, T b) {
  return a < b ? a : b;
}

// Of padded arrays. Partial sums are short, so that float32 loses nothing on long ones.
template <class T>
inline double dot(const T* a, const T* b, Index count) {
  constexpr Index lanes = Simd<T>::lanes, block = 512;
  double sum = 0;
  for (Index start = 0; start < count; start += block) {
    Vector<T> even = {}, odd = {};
    for (Index at = start; at < smaller(start + block, count); at += 2 * lanes) {
      even += load(a + at) * load(b + at);
      odd += load(a + at + lanes) * load(b + at + lanes);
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
    Vector<T> left = {}, right = {};
    for (Index at = j; at < rows * width; at += width) {
      left += load(a + at) * load(b + at);
      right += load(a + at + lanes) * load(b + at + lanes);
    }
    store(sums + j, left);
    store(sums + j + lanes, right);
  }
}

template <class T, int ROWS>
inline void multiply_tile(const T* a, Index a_row, Index a_step, const T* b, Index b_row,
                          Index depth, T* c, Index c_row, bool add) {
  constexpr Index lanes = Simd<T>::lanes;
  Vector<T> left[ROWS], right[ROWS];
#pragma GCC unroll 8
  for (int i = 0; i < ROWS; ++i) {
    left[i] = add ? load(c + i * c_row) : Vector<T>{};
    right[i] = add ? load(c + i * c_row + lanes) : Vector<T>{};
  }
  for (Index k = 0; k < depth; ++k, a += a_step, b += b_row) {
    const Vector<T> first = load(b), second = load(b + lanes);
#pragma GCC unroll 8
    for (int i = 0; i < ROWS; ++i) {
      left[i] += a[i * a_row] * first;
      right[i] += a[i * a_row] * second;
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < ROWS; ++i) {
    store(c + i * c_row, left[i]);
    store(c + i * c_row + lanes, right[i]);
  }
}

// C = A B, or C += A B, where A has any strides. `width` is rounded up to two vectors.
template <class T>
void multiply(const T* a, Index a_row, Index a_step, const T* b, Index b_row, T* c, Index c_row,
              Index rows, Index depth, Index width, bool add = false) {
  for (Index j = 0; j < width; j += 2 * Simd<T>::lanes) {
    Index i = 0;
    for (; i + 5 <= rows; i += 5)
      multiply_tile<T, 5>(a + i * a_row, a_row, a_step, b + j, b_row, depth, c + i * c_row + j,
                          c_row, add);
    for (; i + 3 <= rows; i += 3)
      multiply_tile<T, 3>(a + i * a_row, a_row, a_step, b + j, b_row, depth, c + i * c_row + j,
                          c_row, add);
    for (; i < rows; ++i)
      multiply_tile<T, 1>(a + i * a_row, a_row, a_step, b + j, b_row, depth, c + i * c_row + j,
                          c_row, add);
  }
}

// C += A Bᵀ over `depth` columns, a multiple of PAD. With `lower`, only the tiles that cover
// C's lower triangle. A, B and C must have room for three more rows.
template <class T>
void add_row_products(const T* a, const T* b, Index row, Index rows, Index depth, double* c,
                      Index c_row, bool lower) {
  for (Index i = 0; i < rows; i += 3)
    for (Index j = 0; j < (lower ? i + 1 : rows); j += 3) {
      Vector<T> sums[9] = {};
      for (Index k = 0; k < depth; k += Simd<T>::lanes) {
#pragma GCC unroll 9
        for (int at = 0; at < 9; ++at)
          sums[at] += load(a + (i + at / 3) * row + k) * load(b + (j + at % 3) * row + k);
      }
#pragma GCC unroll 9
      for (int at = 0; at < 9; ++at) c[(i + at / 3) * c_row + j + at % 3] += total<T>(sums[at]);
    }
}

// A Bᵀ in float64, since a Gram matrix squares the condition number.
class RowProducts {
  static constexpr Index BLOCK = 128, ROW = BLOCK + 8;
  Index rows;
  Array<double> left, right;

  template <class T>
  void widen(const T* from, Index width, Index depth, double* to) {
    for (Index i = 0; i < rows; ++i)
      for (Index k = 0; k < depth; ++k) to[i * ROW + k] = from[i * width + k];
  }

 public:
  explicit RowProducts(Index count)
      : rows(count), left((count + 3) * ROW), right((count + 3) * ROW) {}

  // `out` has rows + 3 rows of `out_row` entries, which is at least rows + 3.
  // `rough` multiplies in T, for an A that has room for three more rows.
  template <class T>
  void operator()(const T* a, const T* b, Index width, double* out, Index out_row,
                  bool rough = false) {
    std::memset(out, 0, sizeof(double) * (rows + 3) * out_row);
    if (rough) add_row_products(a, b, width, rows, width, out, out_row, a == b);
    for (Index start = 0; !rough && start < width; start += BLOCK) {
      const Index depth = smaller(BLOCK, width - start);
      widen(a + start, width, depth, left.data());
      if (a != b) widen(b + start, width, depth, right.data());
      add_row_products(left.data(), (a == b ? left : right).data(), ROW, rows, depth, out, out_row,
                       a == b);
    }
    if (a == b)
      for (Index i = 0; i < rows; ++i)
        for (Index j = 0; j < i; ++j) out[j * out_row + i] = out[i * out_row + j];
  }
};

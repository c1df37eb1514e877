// Matrix products of the two shapes that sketches have: A B for a wide B, and A Bᵀ for two wide.

// A tile of C stays in the registers, of which there are 32 at the widest and else may be 16.
constexpr int TILE_VECTORS = BYTES == 64 ? 4 : 2;

// Meanwhile it asks for the memory from address `ahead` on, unless that is 0. Four tiles ask for
// as much as they read.
template <class T, int ROWS, int VECTORS>
inline void multiply_tile(const T* a, Index a_row, Index a_step, const T* b, Index b_row, T* c,
                          Index c_row, Index depth, bool add, std::uintptr_t& ahead) {
  constexpr Index lanes = Simd<T>::lanes;
  Vector<T> sums[ROWS][VECTORS];
#pragma GCC unroll 5
  for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 4
    for (int j = 0; j < VECTORS; ++j)
      sums[i][j] = add ? load(c + i * c_row + j * lanes) : Vector<T>{};
  std::uintptr_t address = ahead;
  const bool prefetches = address != 0;
  for (Index k = 0; k < depth; ++k) {
    if (prefetches) {
      __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 3);
      address += VECTORS * BYTES / 4;
    }
#pragma GCC unroll 5
    for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < VECTORS; ++j) sums[i][j] += a[i * a_row] * load(b + j * lanes);
    a += a_step;
    b += b_row;
  }
  ahead = address;
#pragma GCC unroll 5
  for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 4
    for (int j = 0; j < VECTORS; ++j) store(c + i * c_row + j * lanes, sums[i][j]);
}

template <class T, int VECTORS>
void multiply_strip(const T* a, Index a_row, Index a_step, const T* b, Index b_row, T* c,
                    Index c_row, Index rows, Index depth, bool add, std::uintptr_t ahead) {
  while (rows > 0) {
    const bool takes_five = rows >= 5 && (rows % 5 == 0 || rows % 4 != 0);
    const Index taken = takes_five ? 5 : rows >= 4 ? 4 : rows >= 2 ? 2 : 1;
    if (taken == 5)
      multiply_tile<T, 5, VECTORS>(a, a_row, a_step, b, b_row, c, c_row, depth, add, ahead);
    else if (taken == 4)
      multiply_tile<T, 4, VECTORS>(a, a_row, a_step, b, b_row, c, c_row, depth, add, ahead);
    else if (taken == 2)
      multiply_tile<T, 2, VECTORS>(a, a_row, a_step, b, b_row, c, c_row, depth, add, ahead);
    else
      multiply_tile<T, 1, VECTORS>(a, a_row, a_step, b, b_row, c, c_row, depth, add, ahead);
    a += taken * a_row;
    c += taken * c_row;
    rows -= taken;
  }
}

// C = A B, or C += A B, where A has any strides. `width` is rounded up to whole vectors.
template <class T, int VECTORS = TILE_VECTORS>
void multiply(const T* a, Index a_row, Index a_step, const T* b, Index b_row, T* c, Index c_row,
              Index rows, Index depth, Index width, bool add = false, const T* ahead = nullptr) {
  constexpr Index lanes = Simd<T>::lanes;
  Index j = 0;
  for (; j + (VECTORS - 1) * lanes < width; j += VECTORS * lanes)
    multiply_strip<T, VECTORS>(a, a_row, a_step, b + j, b_row, c + j, c_row, rows, depth, add,
                               reinterpret_cast<std::uintptr_t>(ahead));
  if constexpr (VECTORS > 1)
    if (j < width)
      multiply<T, VECTORS - 1>(a, a_row, a_step, b + j, b_row, c + j, c_row, rows, depth, width - j,
                               add, ahead);
}

// Contiguous rows that are `stride` apart.
template <class T>
struct Rows {
  const T* first;
  Index stride;
  Index count;

  // A tile that runs past the end repeats the last row.
  const T* operator[](Index at) const { return first + smaller(at, count - 1) * stride; }
};

// The products of each of TALL rows with each of WIDE others.
template <class T, int TALL, int WIDE>
inline void row_products_tile(const T* const* a, const T* const* b, Index depth, T* tile) {
  constexpr Index lanes = Simd<T>::lanes;
  Vector<T> sums[TALL * WIDE];
#pragma GCC unroll 16
  for (int at = 0; at < TALL * WIDE; ++at) sums[at] = Vector<T>{};
  Index k = 0;
  for (; k + lanes <= depth; k += lanes) {
    Vector<T> others[WIDE];
#pragma GCC unroll 4
    for (int j = 0; j < WIDE; ++j) others[j] = load_once(b[j] + k);
#pragma GCC unroll 4
    for (int i = 0; i < TALL; ++i) {
      const Vector<T> own = load_once(a[i] + k);
#pragma GCC unroll 4
      for (int j = 0; j < WIDE; ++j) sums[i * WIDE + j] += own * others[j];
    }
  }
  totals<T, TALL * WIDE>(sums, tile);
  for (; k < depth; ++k)
    for (int at = 0; at < TALL * WIDE; ++at) tile[at] += a[at / WIDE][k] * b[at % WIDE][k];
}

// C += A Bᵀ over `depth` columns. With `lower`, only the tiles that cover C's lower triangle.
template <class T, class Sum>
void add_row_products(Rows<T> a, Rows<T> b, Index depth, Sum* c, Index c_row, bool lower = false) {
  constexpr int TALL = TILE_VECTORS;
  constexpr int WIDE = 4;
  for (Index top = 0; top < a.count; top += TALL) {
    const T* a_rows[TALL];
    for (int i = 0; i < TALL; ++i) a_rows[i] = a[top + i];
    const Index end = lower ? smaller(top + TALL, b.count) : b.count;
    for (Index left = 0; left < end; left += WIDE) {
      const T* b_rows[WIDE];
      for (int j = 0; j < WIDE; ++j) b_rows[j] = b[left + j];
      T tile[TALL * WIDE];
      row_products_tile<T, TALL, WIDE>(a_rows, b_rows, depth, tile);
      const bool is_whole = top + TALL <= a.count && left + WIDE <= b.count;
      for (int i = 0; i < TALL; ++i) {
        Sum* const row = c + (top + i) * c_row + left;
        if (is_whole)
          for (int j = 0; j < WIDE; ++j) row[j] += tile[i * WIDE + j];
        else if (top + i < a.count)
          for (int j = 0; j < smaller<Index>(WIDE, b.count - left); ++j)
            row[j] += tile[i * WIDE + j];
      }
    }
  }
}

// The same in blocks of columns, whose sums float32 holds well.
template <class T, class Sum>
void add_long_row_products(Rows<T> a, Rows<T> b, Index depth, Sum* c, Index c_row,
                           bool lower = false) {
  constexpr Index BLOCK = 1024;
  for (Index first = 0; first < depth; first += BLOCK)
    add_row_products<T>({a.first + first, a.stride, a.count}, {b.first + first, b.stride, b.count},
                        smaller(BLOCK, depth - first), c, c_row, lower);
}

// A Bᵀ in float64, since a Gram matrix squares the condition number.
class RowProducts {
  static constexpr Index BLOCK = 128;
  static constexpr Index STRIDE = BLOCK + 8;  // no power of two, which would crowd the cache's sets
  Index rows;
  Array<double> left;
  Array<double> right;

  template <class T>
  Rows<double> widened(const T* from, Index width, Index depth, double* to) {
    for (Index i = 0; i < rows; ++i)
      for (Index k = 0; k < depth; ++k) to[i * STRIDE + k] = from[i * width + k];
    return {to, STRIDE, rows};
  }

 public:
  explicit RowProducts(Index count) : rows(count), left(count * STRIDE), right(count * STRIDE) {}

  // With `is_rough`, it multiplies in T.
  template <class T>
  void operator()(const T* a, const T* b, Index width, double* out, Index out_row,
                  bool is_rough = false) {
    const bool is_symmetric = a == b;
    std::fill_n(out, rows * out_row, 0);
    if (is_rough)
      add_long_row_products<T>({a, width, rows}, {b, width, rows}, width, out, out_row,
                               is_symmetric);
    for (Index start = 0; !is_rough && start < width; start += BLOCK) {
      const Index depth = smaller(BLOCK, width - start);
      const Rows<double> first = widened(a + start, width, depth, left.data());
      const Rows<double> second =
          is_symmetric ? first : widened(b + start, width, depth, right.data());
      add_row_products(first, second, depth, out, out_row, is_symmetric);
    }
    if (is_symmetric)
      for (Index i = 0; i < rows; ++i)
        for (Index j = 0; j < i; ++j) out[j * out_row + i] = out[i * out_row + j];
  }
};

// A small matrix times columns of a large one, which is read from memory once.
template <class T>
class ColumnProducts {
  static constexpr Index lanes = Simd<T>::lanes;
  static constexpr Index BLOCK = 20;  // rows of the output at once
  static constexpr Index DEEP = 50;   // rows of the input
  static constexpr Index WIDE = TILE_VECTORS * lanes;
  const View<T> left;
  const View<T> right;
  const Index rows;
  const Index depth;
  Array<T> packed;
  Array<T> result;

  // For columns that are not contiguous, or are too few to fill a vector.
  void through_copies(const T* factor, Index b, Index first, Index taken, T* out, Index out_row) {
    for (Index start = 0; start < taken; start += WIDE) {
      const Index count = smaller(WIDE, taken - start);
      right.read(b, packed.data(), WIDE, first + start, count);
      multiply(factor, left.stride[1], left.stride[2], packed.data(), WIDE, result.data(), WIDE,
               rows, depth, count);
      for (Index i = 0; i < rows; ++i)
        std::copy_n(&result[i * WIDE], count, out + i * out_row + start);
    }
  }

  // One block of rows of each matrix. Meanwhile it asks for the block at `next`, in the order of
  // its memory.
  void multiply_block(const T* factor, const T* block, const T* next, Index tall, Index deep,
                      Index taken, T* out, Index out_row, bool add) {
    Index ahead_row = 0;
    Index ahead_column = 0;
    for (Index j = 0; j < taken; j += WIDE) {
      const T* ahead =
          next && ahead_row < deep ? next + ahead_row * right.stride[1] + ahead_column : nullptr;
      multiply(factor, left.stride[1], left.stride[2], block + j, right.stride[1], out + j, out_row,
               tall, deep, smaller(WIDE, taken - j), add, ahead);
      for (ahead_column += deep * WIDE; ahead_column >= taken; ahead_column -= taken) ++ahead_row;
    }
  }

 public:
  ColumnProducts(const View<T>& small, const View<T>& large)
      : left(small),
        right(large),
        rows(small.size[1]),
        depth(small.size[2]),
        packed(depth * WIDE),
        result(rows * WIDE) {}

  // Matrix `a` of the small ones, times `taken` columns of matrix `b` of the large ones.
  void operator()(Index a, Index b, Index first, Index taken, T* out, Index out_row) {
    if (right.stride[2] != 1 || taken < lanes)
      return through_copies(&left(a), b, first, taken, out, out_row);
    const Index whole = taken / lanes * lanes;
    for (Index k = 0; k < depth; k += DEEP) {
      const bool is_last = k + DEEP >= depth;
      const T* next = !is_last                ? &right(b, k + DEEP, first)
                      : b + 1 < right.size[0] ? &right(b + 1, 0, first)
                                              : nullptr;
      for (Index i = 0; i < rows; i += BLOCK)
        multiply_block(&left(a, i, k), &right(b, k, first), i == 0 ? next : nullptr,
                       smaller(BLOCK, rows - i), smaller(DEEP, depth - k), whole, out + i * out_row,
                       out_row, k > 0);
    }
    if (whole < taken)  // the last vector overlaps the one before
      multiply(&left(a), left.stride[1], left.stride[2], &right(b, 0, first + taken - lanes),
               right.stride[1], out + taken - lanes, out_row, rows, depth, lanes);
  }
};

// (B, m, k) times (B, k, n).
template <class T>
void product(const Call& call) {
  constexpr Index MOST_COLUMNS = 1280;  // in a task, so that its blocks stay in the cache
  const View<T> left(call, 0);
  const View<T> right(call, 1);
  const View<T> out(call, 2);
  const Index batch = right.size[0];
  const Index rows = left.size[1];
  const Index depth = left.size[2];
  const Index columns = right.size[2];
  ask_for_large_pages(out.data, batch * rows * columns * sizeof(T));
  const bool is_row_by_row = left.stride[2] == 1 && right.stride[1] == 1 && right.stride[2] != 1;
  if (is_row_by_row) {
    in_parallel(call, batch, rows * depth * columns / 4, [&](Tasks& tasks) {
      for (Index b; tasks.next(b);) {
        std::fill_n(&out(b), rows * columns, 0);
        add_long_row_products<T>({&left(b), left.stride[1], rows},
                                 {&right(b), right.stride[2], columns}, depth, &out(b), columns);
      }
    });
    return;
  }
  const Index parts = parts_of(columns, MOST_COLUMNS);
  const Index cost = rows * depth * smaller(columns, MOST_COLUMNS) / 4;
  in_parallel(call, batch * parts, cost, [&](Tasks& tasks) {
    ColumnProducts<T> products(left, right);
    for (Index task; tasks.next(task);) {
      const Index b = task / parts;
      const Index first = task % parts * MOST_COLUMNS;
      products(b, b, first, smaller(MOST_COLUMNS, columns - first), &out(b, 0, first), columns);
    }
  });
}

// `radius_of_rows` of `_tables/neighbours.py`, a few rows at a time in the cache.

// The whitener is upper triangular, which halves its product. Sums are in float32.
template <class T>
void radius(const Call& call) {
  const View<T> rows(call, 0);
  const View<double> centre(call, 1);
  const View<double> gain(call, 2);
  const View<float> whitener(call, 3);
  const View<float> anchors(call, 4);
  const View<float> out(call, 5);
  const double share = call.number("share");
  constexpr Index BLOCK = 60;  // rows
  const Index length = rows.size[1];
  const Index size = anchors.size[0];
  const Index count = anchors.size[1];
  const Index wide = padded(size);
  const Index many = padded(count);
  Array<float> turn(length * wide);
  Array<float> toward(size * many);
  Array<float> squares(many);
  for (Index k = 0; k < size; ++k) {
    for (Index i = k; i < length; ++i) turn[i * wide + k] = whitener(k, i);
    for (Index j = 0; j < count; ++j) {
      toward[k * many + j] = -2 * anchors(k, j);
      squares[j] += anchors(k, j) * anchors(k, j);
    }
  }
  in_parallel(call, (rows.size[0] + BLOCK - 1) / BLOCK, BLOCK * size * many, [&](Tasks& tasks) {
    Array<float> standard(BLOCK * length);
    Array<float> points(BLOCK * wide);
    Array<float> apart(BLOCK * many);
    for (Index task; tasks.next(task);) {
      const Index first = task * BLOCK;
      const Index taken = smaller(BLOCK, rows.size[0] - first);
      for (Index r = 0; r < taken; ++r) {
        const T* from = &rows(first + r);
        for (Index i = 0, step = rows.stride[1]; i < length; ++i)
          standard[r * length + i] = (from[i * step] - centre.data[i]) * gain.data[i];
        std::copy_n(squares.data(), many, &apart[r * many]);
      }
      for (Index k = 0; k < smaller(size, length); k += PAD)
        multiply(&standard[k], length, 1, &turn[k * wide + k], wide, &points[k], wide, taken,
                 length - k, PAD);
      multiply(points.data(), wide, 1, toward.data(), many, apart.data(), many, taken, size, many,
               true);
      for (Index r = 0; r < taken; ++r) {
        const float own = dot(&points[r * wide], &points[r * wide], wide);
        const float square = own + select(&apart[r * many], count, share);
        out(first + r) = square < 0 ? 0 : std::sqrt(square);
      }
    }
  });
}

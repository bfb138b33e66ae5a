// The bodies of the kernels in simd.h. Included inside one namespace per instruction set, which
// sets `kUnrolled`: whether short rows get a kernel for each length.
// They use the vector extensions of GCC and Clang, which lower to whatever the target has.

#define CTGPU_INLINE inline __attribute__((always_inline))
#define CTGPU_UNROLL _Pragma("GCC unroll 16")
#if defined(__clang__)
#define CTGPU_SHUFFLE(T, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define CTGPU_SHUFFLE(T, a, b, ...) __builtin_shuffle(a, b, typename Lanes<T, 4>::mask{__VA_ARGS__})
#endif

namespace {

template <class T, int N>
struct Lanes {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
  typedef T loose __attribute__((vector_size(N * sizeof(T)), aligned(sizeof(T)), may_alias));
  typedef std::conditional_t<sizeof(T) == 4, int32_t, int64_t> mask
      __attribute__((vector_size(N * sizeof(T))));
};
template <class T, int N>
using Vec = typename Lanes<T, N>::type;
template <class T>
constexpr int kWidth = kVectorBytes / sizeof(T);

template <int N, class T>
CTGPU_INLINE Vec<T, N> load(const T* from) {
  return *reinterpret_cast<const typename Lanes<T, N>::loose*>(from);
}

template <int N, bool Add, class T>
CTGPU_INLINE void store(T* to, Vec<T, N> value) {
  if constexpr (Add) value += load<N>(to);
  *reinterpret_cast<typename Lanes<T, N>::loose*>(to) = value;
}

template <bool Add, class T>
CTGPU_INLINE void store_one(T* to, T value) {
  *to = Add ? *to + value : value;
}

// ---- Sorts

// One row of exactly N elements.
template <int Family, int N, bool Add, class T>
CTGPU_INLINE void short_row(T* to, int64_t ts, const T* from, int64_t fs, T a) {
  constexpr int most = Family == kCopy ? kWidth<T> : Family == kGather ? 4 : 1;
  constexpr int w = std::min(N >= 8 ? 8 : N >= 4 ? 4 : N >= 2 ? 2 : 1, most);
  if constexpr (w == 1) {
    store_one<Add>(to, a * *from);
  } else if constexpr (Family == kCopy) {
    store<w, Add>(to, a * load<w>(from));
  } else if constexpr (w == 4) {
    store<4, Add>(to, a * Vec<T, 4>{from[0], from[fs], from[2 * fs], from[3 * fs]});
  } else {
    store<2, Add>(to, a * Vec<T, 2>{from[0], from[fs]});
  }
  if constexpr (N > w) short_row<Family, N - w, Add>(to + w * ts, ts, from + w * fs, fs, a);
}

template <int Family, bool Add, class T>
CTGPU_INLINE void long_row(T* to, int64_t ts, const T* from, int64_t fs, T a, int n) {
  for (; n >= 8; n -= 8, to += 8 * ts, from += 8 * fs) {
    short_row<Family, 8, Add>(to, ts, from, fs, a);
  }
  if (n & 4) {
    short_row<Family, 4, Add>(to, ts, from, fs, a);
    to += 4 * ts, from += 4 * fs;
  }
  if (n & 2) {
    short_row<Family, 2, Add>(to, ts, from, fs, a);
    to += 2 * ts, from += 2 * fs;
  }
  if (n & 1) short_row<Family, 1, Add>(to, ts, from, fs, a);
}

// `to[i + j * ts] (+)= a * from[j + i * fs]` for `i < n0` and `j < n1`.
template <bool Add, class T>
CTGPU_INLINE void transpose(T* to, int64_t ts, const T* from, int64_t fs, T a, int n0, int n1) {
  for (; n1 >= 4; n1 -= 4, to += 4 * ts, from += 4) {
    T* t = to;
    const T* f = from;
    int left = n0;
    for (; left >= 4; left -= 4, t += 4, f += 4 * fs) {
      const auto r0 = load<4>(f), r1 = load<4>(f + fs);
      const auto r2 = load<4>(f + 2 * fs), r3 = load<4>(f + 3 * fs);
      Vec<T, 4> c0, c1, c2, c3;
      if constexpr (sizeof(T) == 4) {
        const auto u0 = CTGPU_SHUFFLE(T, r0, r1, 0, 4, 1, 5);
        const auto u1 = CTGPU_SHUFFLE(T, r0, r1, 2, 6, 3, 7);
        const auto u2 = CTGPU_SHUFFLE(T, r2, r3, 0, 4, 1, 5);
        const auto u3 = CTGPU_SHUFFLE(T, r2, r3, 2, 6, 3, 7);
        c0 = CTGPU_SHUFFLE(T, u0, u2, 0, 1, 4, 5), c1 = CTGPU_SHUFFLE(T, u0, u2, 2, 3, 6, 7);
        c2 = CTGPU_SHUFFLE(T, u1, u3, 0, 1, 4, 5), c3 = CTGPU_SHUFFLE(T, u1, u3, 2, 3, 6, 7);
      } else {
        const auto u0 = CTGPU_SHUFFLE(T, r0, r1, 0, 4, 2, 6);
        const auto u1 = CTGPU_SHUFFLE(T, r0, r1, 1, 5, 3, 7);
        const auto u2 = CTGPU_SHUFFLE(T, r2, r3, 0, 4, 2, 6);
        const auto u3 = CTGPU_SHUFFLE(T, r2, r3, 1, 5, 3, 7);
        c0 = CTGPU_SHUFFLE(T, u0, u2, 0, 1, 4, 5), c2 = CTGPU_SHUFFLE(T, u0, u2, 2, 3, 6, 7);
        c1 = CTGPU_SHUFFLE(T, u1, u3, 0, 1, 4, 5), c3 = CTGPU_SHUFFLE(T, u1, u3, 2, 3, 6, 7);
      }
      store<4, Add>(t, a * c0);
      store<4, Add>(t + ts, a * c1);
      store<4, Add>(t + 2 * ts, a * c2);
      store<4, Add>(t + 3 * ts, a * c3);
    }
    for (; left; --left, ++t, f += fs) short_row<kScatter, 4, Add>(t, ts, f, 1, a);
  }
  for (; n1; --n1, to += ts, ++from) long_row<kGather, Add>(to, 1, from, fs, a, n0);
}

template <int Family, int N, bool Add, class T>
void run_steps(const Step* steps, int count, T* target, const T* source, double alpha) {
  for (const Step* s = steps; s != steps + count; ++s) {
    const T a = T(alpha * s->scale);
    const int64_t ts = Family == kScatter ? s->to_stride[0] : 1;
    const int64_t fs = Family == kCopy ? 1 : s->from_stride[0];
    const int64_t ts1 = s->to_stride[1], fs1 = s->from_stride[1];
    const int n0 = s->n[0], n1 = s->n[1];
    T* to3 = target + s->to;
    const T* from3 = source + s->from;
    for (int i3 = s->n[3];; to3 += s->to_stride[3], from3 += s->from_stride[3]) {
      T* to2 = to3;
      const T* from2 = from3;
      for (int i2 = s->n[2];; to2 += s->to_stride[2], from2 += s->from_stride[2]) {
        if constexpr (Family == kTranspose) {
          transpose<Add>(to2, ts1, from2, fs, a, n0, n1);
        } else {
          T* to = to2;
          const T* from = from2;
          for (int i1 = n1;; to += ts1, from += fs1) {
            if constexpr (N > 0) {
              short_row<Family, N, Add>(to, ts, from, fs, a);
            } else {
              long_row<Family, Add>(to, ts, from, fs, a, n0);
            }
            if (!--i1) break;
          }
        }
        if (!--i2) break;
      }
      if (!--i3) break;
    }
  }
}

template <bool Add, class T>
void run_weighted(const WeightedStep& weighted, T* target, const T* source, double alpha) {
  const Step& s = weighted.step;
  const double* const* w = weighted.weights;
  const int64_t ts = s.to_stride[0], fs = s.from_stride[0];
  const int n = s.n[0];
  for (int64_t i3 = 0; i3 < s.n[3]; ++i3) {
    for (int64_t i2 = 0; i2 < s.n[2]; ++i2) {
      const double outer = alpha * s.scale * (w[3] ? w[3][i3] : 1) * (w[2] ? w[2][i2] : 1);
      T* to = target + (s.to + i3 * s.to_stride[3] + i2 * s.to_stride[2]);
      const T* from = source + (s.from + i3 * s.from_stride[3] + i2 * s.from_stride[2]);
      for (int i1 = 0; i1 < s.n[1]; ++i1, to += s.to_stride[1], from += s.from_stride[1]) {
        const T a = T(w[1] ? outer * w[1][i1] : outer);
        if (w[0]) {
          int i = 0;
          for (; ts == 1 && i + 4 <= n; i += 4) {
            const T* f = from + i * fs;
            const auto factor = a * __builtin_convertvector(load<4>(w[0] + i), Vec<T, 4>);
            store<4, Add>(to + i, factor * Vec<T, 4>{f[0], f[fs], f[2 * fs], f[3 * fs]});
          }
          for (; i < n; ++i) store_one<Add>(to + i * ts, a * T(w[0][i]) * from[i * fs]);
        } else if (ts != 1) {
          long_row<kScatter, Add>(to, ts, from, fs, a, n);
        } else if (fs != 1) {
          long_row<kGather, Add>(to, 1, from, fs, a, n);
        } else {
          long_row<kCopy, Add>(to, 1, from, 1, a, n);
        }
      }
    }
  }
}

// ---- Products

constexpr int kDepth = 256;         // rows of B at a time
constexpr int kRows = 6;            // rows of C in registers
constexpr int kBlockBytes = 49152;  // of B at a time

// Writes a tile of C that is not whole vectors in memory.
template <int R, int Pitch, bool Add, class T>
CTGPU_INLINE void store_tile(const T* tile, T* c, int64_t ci, int64_t cj, int n) {
  if (cj == 1) {
    for (int r = 0; r < R; ++r) long_row<kCopy, Add>(c + r * ci, 1, tile + r * Pitch, 1, T(1), n);
  } else {
    for (int j = 0; j < n; ++j) short_row<kScatter, R, Add>(c + j * cj, ci, tile + j, Pitch, T(1));
  }
}

// `count` strips of R rows of C, in tiles of V vectors. B is contiguous, and padded to whole tiles.
template <int R, int V, class T>
void outer_strips(const Product<T>& p, int64_t first, int64_t count) {
  constexpr int w = kWidth<T>;
  const int64_t ai = p.ai, ap = p.ap, bp = p.bp, ci = p.ci, cj = p.cj, n = p.n, k = p.k;
  const bool add = p.add;
  for (int64_t i = first; count; --count, i += R) {
    for (int64_t j = 0; j < n; j += V * w) {
      Vec<T, w> sum[R][V];
      CTGPU_UNROLL for (int r = 0; r < R; ++r) {
        CTGPU_UNROLL for (int v = 0; v < V; ++v) sum[r][v] = Vec<T, w>{};
      }
      const T* a = p.a + i * ai;
      const T* b = p.b + j;
      int64_t left = k;
      do {
        Vec<T, w> row[V];
        CTGPU_UNROLL for (int v = 0; v < V; ++v) row[v] = load<w>(b + v * w);
        if constexpr (V > 1) __builtin_prefetch(b + 2 * V * w);
        CTGPU_UNROLL for (int r = 0; r < R; ++r) {
          const T factor = a[r * ai];
          CTGPU_UNROLL for (int v = 0; v < V; ++v) sum[r][v] += factor * row[v];
        }
        a += ap, b += bp;
      } while (--left);

      T* c = p.c + i * ci + j * cj;
      const T alpha = p.alpha;
      if (n - j < V * w || cj != 1) {
        alignas(kVectorBytes) T tile[R * V * w];
        CTGPU_UNROLL for (int q = 0; q < R * V; ++q) {
          store<w, false>(tile + q * w, alpha * sum[q / V][q % V]);
        }
        const int used = int(std::min<int64_t>(n - j, V * w));
        add ? store_tile<R, V * w, true>(tile, c, ci, cj, used)
            : store_tile<R, V * w, false>(tile, c, ci, cj, used);
      } else if (add) {
        CTGPU_UNROLL for (int q = 0; q < R * V; ++q) {
          store<w, true>(c + q / V * ci + q % V * w, alpha * sum[q / V][q % V]);
        }
      } else {
        CTGPU_UNROLL for (int q = 0; q < R * V; ++q) {
          store<w, false>(c + q / V * ci + q % V * w, alpha * sum[q / V][q % V]);
        }
      }
    }
  }
}

template <int V, class T>
void outer_block(const Product<T>& p) {
  // A last strip of one or two rows would leave the multipliers idle, so it takes from the others.
  int64_t full = p.m / kRows, rest = p.m % kRows;
  if (full && (rest == 1 || rest == 2)) --full, rest += kRows;
  if (full) outer_strips<kRows, V>(p, 0, full);
  if (rest > kRows) outer_strips<4, V>(p, p.m - rest, 1), rest -= 4;
  switch (rest) {
    case 1:
      return outer_strips<1, V>(p, p.m - 1, 1);
    case 2:
      return outer_strips<2, V>(p, p.m - 2, 1);
    case 3:
      return outer_strips<3, V>(p, p.m - 3, 1);
    case 4:
      return outer_strips<4, V>(p, p.m - 4, 1);
    case 5:
      return outer_strips<5, V>(p, p.m - 5, 1);
  }
}

// Replaces B by a contiguous copy, padded with zeros to whole vectors.
template <class T>
void pack(Product<T>& p, T* packed) {
  constexpr int w = kWidth<T>;
  const int n = int(p.n), k = int(p.k), padded = (n + w - 1) / w * w;
  const int pitch = n > 2 * w ? ((n + 2 * w - 1) / (2 * w) | 1) * 2 * w : padded;  // odd in lines
  for (int q = 0; n != padded && q < k; ++q) {
    store<w, false>(packed + q * pitch + padded - w, Vec<T, w>{});
  }
  if (p.bj != 1 && p.bp == 1) {
    transpose<false>(packed, pitch, p.b, p.bj, T(1), n, k);
  } else {
    for (int q = 0; q < k; ++q) {
      const T* row = p.b + q * p.bp;
      if (p.bj != 1) {
        long_row<kGather, false>(packed + q * pitch, 1, row, p.bj, T(1), n);
        continue;
      }
      for (int j = 0; q + 3 < k && j < n; j += 2 * w) __builtin_prefetch(row + 3 * p.bp + j);
      long_row<kCopy, false>(packed + q * pitch, 1, row, 1, T(1), n);
    }
  }
  p.b = packed, p.bp = pitch, p.bj = 1;
}

template <class T>
void outer(const Product<T>& whole) {
  constexpr int w = kWidth<T>;
  constexpr int64_t block = kBlockBytes / sizeof(T);
  alignas(64) T packed[block + kDepth * 2 * w];
  // If B is used only once or twice it is not worth a copy. It is then streamed from memory, of
  // which the prefetcher follows only so many rows.
  const bool streamed = whole.bj == 1 && whole.m <= 2 * kRows;
  const int64_t most = streamed && whole.n * whole.k > 8 * block && whole.n > 8 * w ? 24 : kDepth;
  const int64_t depth = (whole.k - 1) / ((whole.k - 1) / most + 1) + 1;
  const int64_t width = std::min<int64_t>(block / depth, 128 * w) / (2 * w) * (2 * w);
  const int64_t height = std::max<int64_t>(32, 2 * block / kRows / (depth + 16)) * kRows;
  const bool in_place =
      streamed || (whole.bj == 1 && (depth <= 8 || whole.bp * depth <= 2 * block));
  for (int64_t i = 0; i < whole.m; i += height) {
    for (int64_t j = 0; j < whole.n; j += width) {
      for (int64_t at = 0; at < whole.k; at += depth) {
        Product<T> p = whole;
        p.m = std::min(height, whole.m - i);
        p.n = std::min(width, whole.n - j);
        p.k = std::min(depth, whole.k - at);
        p.a += i * p.ai + at * p.ap, p.b += at * p.bp + j * p.bj, p.c += i * p.ci + j * p.cj;
        p.add = whole.add || at;
        if (!in_place) pack(p, packed);
        // Pairs of vectors first, and then what is left.
        const int64_t n = p.n, paired = (in_place ? n : n + w - 1) / (2 * w) * (2 * w);
        p.n = std::min(n, paired);
        if (paired) outer_block<2>(p);
        if (paired >= n) continue;
        p.n = n - paired, p.b += paired, p.c += paired * p.cj;
        if (in_place && p.n % w) pack(p, packed);
        p.n > w ? outer_block<2>(p) : outer_block<1>(p);
      }
    }
  }
}

template <class T>
CTGPU_INLINE T total(Vec<T, kWidth<T>> v) {
  if constexpr (kWidth<T> == 8) {
    const auto half = Vec<T, 4>{v[0], v[1], v[2], v[3]} + Vec<T, 4>{v[4], v[5], v[6], v[7]};
    return (half[0] + half[2]) + (half[1] + half[3]);
  } else {
    return (v[0] + v[2]) + (v[1] + v[3]);
  }
}

// R x S dot products of length `p.k >= width`.
template <int R, int S, class T>
void inner_tile(const Product<T>& p, int64_t i, int64_t j) {
  constexpr int w = kWidth<T>;
  const T* a = p.a + i * p.ai;
  const T* b = p.b + j * p.bj;
  const int64_t ai = p.ai, bj = p.bj, k = p.k, odd = k % w;
  Vec<T, w> sum[R][S];
  // The first vector covers only the elements that do not fill one.
  typename Lanes<T, w>::mask keep;
  CTGPU_UNROLL for (int lane = 0; lane < w; ++lane) keep[lane] = lane;
  keep = keep < int32_t(odd);
  CTGPU_UNROLL for (int r = 0; r < R; ++r) {
    CTGPU_UNROLL for (int s = 0; s < S; ++s) {
      const auto product = load<w>(a + r * ai) * load<w>(b + s * bj);
      sum[r][s] = (Vec<T, w>)((decltype(keep))product & keep);
    }
  }
  for (int64_t at = odd; at < k; at += w) {
    Vec<T, w> left[R];
    CTGPU_UNROLL for (int r = 0; r < R; ++r) left[r] = load<w>(a + r * ai + at);
    CTGPU_UNROLL for (int s = 0; s < S; ++s) {
      const auto right = load<w>(b + s * bj + at);
      CTGPU_UNROLL for (int r = 0; r < R; ++r) sum[r][s] += left[r] * right;
    }
  }
  CTGPU_UNROLL for (int r = 0; r < R; ++r) {
    CTGPU_UNROLL for (int s = 0; s < S; ++s) {
      T* c = p.c + (i + r) * p.ci + (j + s) * p.cj;
      *c = p.alpha * total<T>(sum[r][s]) + (p.add ? *c : T(0));
    }
  }
}

template <int S, class T>
void inner_columns(const Product<T>& p, int64_t j) {
  int64_t i = 0;
  for (; p.m - i >= 3 && p.m - i != 4; i += 3) inner_tile<3, S>(p, i, j);
  for (; p.m - i >= 2; i += 2) inner_tile<2, S>(p, i, j);
  if (i < p.m) inner_tile<1, S>(p, i, j);
}

// B is read once, so it should be the larger operand.
template <class T>
void inner(const Product<T>& whole) {
  const int64_t pieces = (whole.k - 1) / (4096 / sizeof(T)) + 1;
  Product<T> p = whole;
  for (int64_t piece = 0; piece < pieces; ++piece) {
    const int64_t at = whole.k * piece / pieces;
    p.k = whole.k * (piece + 1) / pieces - at;
    p.a = whole.a + at;
    p.b = whole.b + at;
    p.add = whole.add || piece;
    int64_t j = 0;
    for (; j + 4 <= p.n; j += 4) inner_columns<4>(p, j);
    if (j + 2 <= p.n) inner_columns<2>(p, j), j += 2;
    if (j < p.n) inner_columns<1>(p, j);
  }
}

// ---- Vectors

template <class T>
CTGPU_INLINE Vec<double, 4> widen(const T* x) {
  return Vec<double, 4>{x[0], x[1], x[2], x[3]};
}

template <bool Add, class T>
CTGPU_INLINE void axpy_as(double* sum, double weight, const T* x, int64_t n) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) store<4, Add>(sum + i, weight * widen(x + i));
  for (; i < n; ++i) store_one<Add>(sum + i, weight * x[i]);
}

template <class T>
void axpy(double* sum, double weight, const T* x, int64_t n, bool add) {
  add ? axpy_as<true>(sum, weight, x, n) : axpy_as<false>(sum, weight, x, n);
}

template <class T>
void scale(double* values, const T* d, int64_t n) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) store<4, false>(values + i, load<4>(values + i) * widen(d + i));
  for (; i < n; ++i) values[i] *= d[i];
}

template <class T>
void divide(double* values, const T* d, double floor, int64_t n) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) {
    using Mask = Lanes<double, 4>::mask;
    const Vec<double, 4> x = widen(d + i), least = Vec<double, 4>{} + floor;
    const Mask low = (Mask)(x < least);
    const auto by = (Vec<double, 4>)(((Mask)least & low) | ((Mask)x & ~low));
    store<4, false>(values + i, load<4>(values + i) / by);
  }
  for (; i < n; ++i) values[i] /= d[i] < floor ? floor : double(d[i]);
}

template <class T>
void put(T* out, const double* values, int64_t n, bool add) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) {
    const auto sum = add ? widen(out + i) + load<4>(values + i) : load<4>(values + i);
    store<4, false>(out + i, __builtin_convertvector(sum, Vec<T, 4>));
  }
  for (; i < n; ++i) out[i] = T(add ? out[i] + values[i] : values[i]);
}

template <class U, class T>
double dot(const U* x, const T* y, int64_t n) {
  Vec<double, 4> sum[4] = {};
  int64_t i = 0;
  for (; i + 16 <= n; i += 16) {
    CTGPU_UNROLL for (int v = 0; v < 4; ++v) sum[v] += widen(x + i + 4 * v) * widen(y + i + 4 * v);
  }
  double result = total<double>((sum[0] + sum[1]) + (sum[2] + sum[3]));
  for (; i < n; ++i) result += double(x[i]) * y[i];
  return result;
}

template <class T>
double squares(const T* x, int64_t n) {
  return dot(x, x, n);
}

template <bool Add, class T, int... N>
void fill_steps(Kernels<T>& table, std::integer_sequence<int, N...>) {
  ((table.steps[Add][kCopy + N] = run_steps<kCopy, kUnrolled * N, Add, T>), ...);
  ((table.steps[Add][kGather + N] = run_steps<kGather, kUnrolled * N, Add, T>), ...);
  ((table.steps[Add][kScatter + N] = run_steps<kScatter, kUnrolled * N, Add, T>), ...);
  table.steps[Add][kTranspose] = run_steps<kTranspose, 0, Add, T>;
  table.weighted[Add] = run_weighted<Add, T>;
}

template <class T>
void fill_one(Kernels<T>& table) {
  fill_steps<false>(table, std::make_integer_sequence<int, kShort + 1>());
  fill_steps<true>(table, std::make_integer_sequence<int, kShort + 1>());
  table.outer = outer<T>;
  table.inner = inner<T>;
  table.axpy = axpy<T>;
  table.scale = scale<T>;
  table.divide = divide<T>;
  table.put = put<T>;
  table.dot = dot<double, T>;
  table.squares = squares<T>;
}

}  // namespace

void fill(Kernels<float>& narrow, Kernels<double>& wide) {
  fill_one(narrow);
  fill_one(wide);
}

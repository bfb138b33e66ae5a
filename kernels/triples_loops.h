// The bodies of the loops in triples.h. Included inside one namespace per instruction set, which
// sets the bytes of a vector, `kBytes`, and the most rows that its registers hold, `kRows`.

constexpr int kColumns = 3;
constexpr int kLine = 64;  // bytes

template <class T>
struct Simd {
  static constexpr int lanes = kBytes / sizeof(T);
  typedef T Vec __attribute__((vector_size(kBytes), may_alias));
  typedef double Wide __attribute__((vector_size(lanes * sizeof(double))));
};
template <class T>
using Vec = typename Simd<T>::Vec;

template <class T>
CTGPU_INLINE const Vec<T>* vectors(const T* data) {
  return reinterpret_cast<const Vec<T>*>(data);
}

template <class T>
CTGPU_INLINE Vec<T>* vectors(T* data) {
  return reinterpret_cast<Vec<T>*>(data);
}

template <class T>
CTGPU_INLINE double total(const Vec<T>& v) {
  double sum = 0;
  for (int lane = 0; lane < Simd<T>::lanes; ++lane) sum += v[lane];
  return sum;
}

// One part of a product, in registers. `finish(m, n, value)` gets each of its elements. Meanwhile
// one line for each step is fetched, from `ahead` on.
template <int M, int N, class T, class Finish>
CTGPU_INLINE void multiply(int m, const T* a, const Vec<T>* b, int64_t depth, const char* ahead,
                           const Finish& finish) {
  if constexpr (M > 1) {
    if (m < M) return multiply<M - 1, N>(m, a, b, depth, ahead, finish);
  }
  Vec<T> sums[M][N];
  CTGPU_UNROLL for (int i = 0; i < M; ++i) {
    CTGPU_UNROLL for (int j = 0; j < N; ++j) sums[i][j] = Vec<T>{};
  }
  for (const T* end = a + M * depth; a != end; a += M, b += N, ahead += kLine) {
    __builtin_prefetch(ahead, 0, 2);
    CTGPU_UNROLL for (int i = 0; i < M; ++i) {
      CTGPU_UNROLL for (int j = 0; j < N; ++j) sums[i][j] += a[i] * b[j];
    }
  }
  CTGPU_UNROLL for (int i = 0; i < M; ++i) {
    CTGPU_UNROLL for (int j = 0; j < N; ++j) finish(i, j, sums[i][j]);
  }
}

template <class T>
struct Scatter {
  Vec<T>* block;
  const int32_t* rows;
  const int64_t* columns;
  CTGPU_INLINE void operator()(int i, int j, const Vec<T>& value) const {
    (block + rows[i])[columns[j]] += value;
  }
};

template <int N, class T>
void update_columns(const Update<T>& u, const Parts& rows, int64_t column, Vec<T>* block) {
  const Vec<T>* b = vectors(u.vectors) + column * u.depth;
  // The next columns come from far out in the cache, and are fetched while these are in use.
  const char* ahead = reinterpret_cast<const char*>(b + N * u.depth);
  const char* const last = ahead + (N * kBytes - kLine) * u.depth;
  for (int s = 0; s < u.n_sets; ++s) {
    int64_t columns[N];
    CTGPU_UNROLL for (int j = 0; j < N; ++j) columns[j] = u.sets[s].columns[column + j];
    for (int64_t part = 0, row = 0; part < rows.count; row += rows.size(part++)) {
      const Scatter<T> add{block, u.sets[s].rows + row, columns};
      const T* a = u.sets[s].scalars + row * u.depth;
      multiply<kRows, N>(rows.size(part), a, b, u.depth, ahead, add);
      if (ahead < last) ahead += kLine * u.depth;
    }
  }
}

template <class T>
void update(const Update<T>& u, T* block) {
  const Parts rows(u.m, kRows), columns(u.n, kColumns);
  for (int64_t part = 0, column = 0; part < columns.count; column += columns.size(part++)) {
    const int n = columns.size(part);
    const auto run = n == 3 ? update_columns<3, T> : n == 2 ? update_columns<2, T>
                                                            : update_columns<1, T>;
    run(u, rows, column, vectors(block));
  }
}

template <class T>
struct Dot {
  const Vec<T>* x;
  const int64_t *rows, *columns;
  Vec<T>* sums;
  CTGPU_INLINE void operator()(int i, int j, const Vec<T>& value) const {
    sums[j] += value * x[rows[i] + columns[j]];
  }
};

template <int N, class T>
double form_columns(const Form<T>& f, const Parts& rows, int64_t column) {
  Vec<T>* packed = vectors(f.room);
  const char* const ahead = reinterpret_cast<const char*>(packed);  // nothing is far away
  Vec<T> sums[N] = {};
  for (int64_t n = 0; n < f.n; ++n) {
    CTGPU_UNROLL for (int j = 0; j < N; ++j) {
      packed[n * N + j] = vectors(f.y)[f.y_rows[n] + f.y_at[column + j]];
    }
  }
  for (int64_t part = 0, row = 0; part < rows.count; row += rows.size(part++)) {
    const Dot<T> dot{vectors(f.x), f.x_rows + row, f.x_at + column, sums};
    multiply<kRows, N>(rows.size(part), f.matrix + row * f.n, packed, f.n, ahead, dot);
  }
  CTGPU_UNROLL for (int j = 1; j < N; ++j) sums[0] += sums[j];
  return total<T>(sums[0]);
}

template <class T>
double form(const Form<T>& f) {
  const Parts rows(f.n, kRows);
  double sum = 0;
  int64_t column = 0;
  for (; column + kColumns <= f.count; column += kColumns) {
    sum += form_columns<kColumns>(f, rows, column);
  }
  for (; column < f.count; ++column) sum += form_columns<1>(f, rows, column);
  return sum;
}

template <class T>
CTGPU_INLINE Vec<T> disconnected(const Pass<T>& p, int n, int i, int j, int k) {
  const Vec<T>*bc = vectors(p.doubles[0]) + 2 * (j * n + k), *c = vectors(p.singles[2]) + 2 * k;
  const Vec<T>* ac = vectors(p.doubles[1]) + 2 * (i * n + k);
  const T* ab = p.doubles[2] + 2 * (i * n + j);
  const T *a = p.singles[0] + 2 * i, *b = p.singles[1] + 2 * j;
  return (a[0] * bc[0] + b[0] * ac[0] + ab[0] * c[0]) +
         (a[1] * bc[1] + b[1] * ac[1] + ab[1] * c[1]);
}

// Takes the six orders of each i >= j >= k together. Sums of more than a row are in float64.
template <bool Keep, class T>
void pass_over(const Pass<T> p) {
  const Holes<T> holes = *p.holes;
  Vec<T>*w = vectors(p.w), *x = vectors(p.x);
  const Vec<T> particles = *vectors(p.energies), weights = *vectors(p.weights);
  const T floor = p.damping * p.damping * p.damping * p.damping;
  typename Simd<T>::Wide by_active[4] = {};
  for (int i = 0; i < holes.n; ++i) {
    for (int j = 0; j <= i; ++j) {
      const int irrep = p.irrep ^ holes.irreps[i] ^ holes.irreps[j];
      const int stop = holes.starts[irrep + 1] < j + 1 ? holes.starts[irrep + 1] : j + 1;
      for (int k = holes.starts[irrep]; k < stop;) {
        const bool active = holes.active[k];
        const int n_active = holes.active[i] + holes.active[j] + active;
        const T kept = n_active <= p.most_active;
        Vec<T> row{};
        for (; k < stop && holes.active[k] == active; ++k) {
          const int orders[6][3] = {{i, j, k}, {j, k, i}, {k, i, j},
                                    {i, k, j}, {j, i, k}, {k, j, i}};
          const T* levels = holes.energies;
          const Vec<T> gap = particles - (levels[i] + levels[j] + levels[k]);
          const Vec<T> square = gap * gap, g = kept * gap * square / (square * square + floor);
          int at[6];
          Vec<T> given[6], energy{};
          CTGPU_UNROLL for (int s = 0; s < 6; ++s) {
            at[s] = holes.places[0][orders[s][0]] + holes.places[1][orders[s][1]] +
                    holes.places[2][orders[s][2]];
            given[s] = w[at[s]];
          }
          const Vec<T> even = given[0] + given[1] + given[2], odd = given[3] + given[4] + given[5];
          CTGPU_UNROLL for (int s = 0; s < 6; ++s) {
            const Vec<T> y = T(3) * given[s] + (s < 3 ? even - T(2) * odd : odd - T(2) * even);
            const Vec<T> whole =
                given[s] + disconnected(p, holes.n, orders[s][0], orders[s][1], orders[s][2]);
            energy += whole * y;
            if constexpr (Keep) x[at[s]] = weights * whole, w[at[s]] = g * y;
          }
          // Three equal holes give nothing, and two are met twice.
          row += energy * g * weights * T(i == j || j == k ? 0.5 : 1);
        }
        by_active[n_active] += __builtin_convertvector(row, typename Simd<T>::Wide);
      }
    }
  }
  for (int n = 0; n < 4; ++n) {
    for (int lane = 0; lane < Simd<T>::lanes; ++lane) p.sums[n] -= by_active[n][lane] / 3;
  }
}

template <class T>
void pass(const Pass<T>& p) {
  return p.x ? pass_over<true>(p) : pass_over<false>(p);
}

template <class T>
constexpr Loops<T> kLoops{Simd<T>::lanes, kRows, kColumns, update<T>, pass<T>, form<T>};

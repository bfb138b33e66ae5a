#include "dense.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>

#include "pool.h"
#include "simd.h"

namespace ctgpu {

Blas blas;

namespace {

constexpr double kCyclesPerThread = 6000;  // below this, sharing costs more than it saves
constexpr int64_t kPackedAtMost = 8192;    // elements
constexpr int64_t kBlasLimit = std::numeric_limits<int>::max();

template <class T>
constexpr int64_t kWidth = kVectorBytes / sizeof(T);

// ---- One product on one thread. The estimates are in cycles.

template <class T>
double outer_cycles(const Product<T>& p) {
  const double vectors = (p.n - 1) / kWidth<T> + 1, m = p.m, n = p.n, k = p.k;
  const double packing = p.bj != 1 ? 0.6 * n * k : p.n % kWidth<T> ? 3 * k : 0;
  const double storing = p.cj != 1 ? 0.8 * m * n : m * (vectors + (p.n % kWidth<T> ? 4 : 0));
  // Each step of a panel waits for the one before, however few its rows.
  return std::max(0.55 * m * vectors, 4 * std::ceil(vectors / 2)) * k + packing + storing;
}

template <class T>
double inner_cycles(const Product<T>& p) {
  if (p.k < kWidth<T> || p.bp != 1 || (p.ap != 1 && p.m * p.k > kPackedAtMost)) {
    return std::numeric_limits<double>::infinity();
  }
  const double vectors = (p.k - 1) / kWidth<T> + 1, m = p.m, n = p.n;
  return (std::max(0.6 * m, 1.0) * vectors + 4.5 * m) * n + (p.ap != 1 ? m * p.k : 0);
}

// Not inlined, so that its buffer and that of the other kernel are never on the stack together.
template <class T>
__attribute__((noinline)) void call_inner(Product<T> p) {
  alignas(64) T packed[kPackedAtMost];
  if (p.ap != 1) {
    for (int64_t i = 0; i < p.m; ++i) {
      for (int64_t q = 0; q < p.k; ++q) packed[i * p.k + q] = p.a[i * p.ai + q * p.ap];
    }
    p.a = packed, p.ai = p.k, p.ap = 1;
  }
  kernels<T>().inner(p);
}

// BLAS is column-major, so it is asked for the transposed product.
template <class T>
void call_blas(const Product<T>& p) {
  using Routine = void (*)(const char*, const char*, const int*, const int*, const int*, const T*,
                           const T*, const int*, const T*, const int*, const T*, T*, const int*);
  const int m = int(p.m), n = int(p.n), k = int(p.k), ldc = int(p.ci);
  const int lda = int(std::max(p.ai, p.ap)), ldb = int(std::max(p.bp, p.bj));
  const T beta = p.add;
  reinterpret_cast<Routine>(sizeof(T) == 4 ? blas.sgemm : blas.dgemm)(
      p.bj == 1 ? "N" : "T", p.ap == 1 ? "N" : "T", &n, &m, &k, &p.alpha, p.b, &ldb, p.a, &lda,
      &beta, p.c, &ldc);
}

// Whether our kernels use vectors as wide as those of BLAS.
bool rivals_blas() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && !__builtin_cpu_supports("avx512f");
#else
  return false;
#endif
}

// BLAS packs both operands, which pays only if each is used many times or is far out of the cache.
template <class T>
bool suits_blas(const Product<T>& p) {
  const int64_t longest = std::max({p.m, p.n, p.k, p.ai, p.ap, p.bp, p.bj, p.ci});
  if (longest <= 48 * kWidth<T> && rivals_blas()) return false;
  const int64_t enough = longest <= 1536 && rivals_blas() ? 22 * kWidth<T> : 40;
  return std::min(p.m, p.n) >= enough && p.k >= 20 && double(p.m) * p.n * p.k >= 1 << 20 &&
         longest <= kBlasLimit;
}

template <class T>
void multiply(Product<T> p) {
  if (!p.k) {
    for (int64_t i = 0; !p.add && i < p.m; ++i) std::fill_n(p.c + i * p.ci, p.n, T(0));
    return;
  }
  if (suits_blas(p)) return call_blas(p);
  // The stride of an axis of one element is free.
  if (p.m == 1) p.ai = p.ci = 1;
  if (p.n == 1) p.bj = p.cj = 1;
  const Product<T> t = p.transposed();
  const Product<T>& outer = outer_cycles(p) <= outer_cycles(t) ? p : t;
  const Product<T>& inner = p.m <= p.n ? p : t;
  if (inner_cycles(inner) < outer_cycles(outer)) {
    call_inner(inner);
  } else {
    kernels<T>().outer(outer);
  }
}

// Whether `p` is a matrix times its own transpose, and large enough for that to be of use.
bool is_gram(const Product<double>& p) {
  return p.a == p.b && p.m == p.n && p.ai == p.bj && p.ap == p.bp && !p.add && p.m >= 48 &&
         p.k >= p.m && std::max({p.k, p.ai, p.ap}) <= kBlasLimit;
}

void multiply_whole(const Product<float>& p) { multiply(p); }

void multiply_whole(const Product<double>& p) {
  if (!is_gram(p)) return multiply(p);
  using Routine = void (*)(const char*, const char*, const int*, const int*, const double*,
                           const double*, const int*, const double*, double*, const int*);
  const int n = int(p.m), k = int(p.k), lda = int(std::max(p.ai, p.ap)), ldc = int(p.ci);
  const double beta = 0;
  reinterpret_cast<Routine>(blas.dsyrk)("U", p.ap == 1 ? "T" : "N", &n, &k, &p.alpha, p.a, &lda,
                                        &beta, p.c, &ldc);
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j < i; ++j) p.c[j * p.ci + i] = p.c[i * p.ci + j];
  }
}

// ---- Sharing products among threads

template <class T>
double cycles(const Block& block) {
  const double m = block.m, n = block.n, k = block.k;
  return (0.55 * m * n * k + 2 * (m * k + k * n + m * n)) / kWidth<T> + 100;
}

// The start of part `i` of `parts`, at a multiple of `unit`.
int64_t edge(int64_t extent, int64_t i, int64_t parts, int64_t unit) {
  return i == parts ? extent : (extent * i / parts + unit / 2) / unit * unit;
}

template <class T>
struct Sum {
  T* c;
  int64_t size, parts;
  std::unique_ptr<T[]> partial;
};

// Cuts `p` into about `parts` tasks. Cutting k leaves partial results to be added afterwards.
template <class T>
void split(const Product<T>& p, int64_t parts, int threads, std::vector<Product<T>>& tasks,
           std::vector<Sum<T>>& sums) {
  const int64_t size = p.m * p.n, deep = std::min<int64_t>(parts, threads);
  if (deep > 1 && p.k >= 2 * deep * std::max({p.m, p.n, int64_t{32}}) && size * deep <= 1 << 22) {
    sums.push_back({p.c, size, deep - 1, std::unique_ptr<T[]>(new T[size * (deep - 1)])});
    for (int64_t i = 0; i < deep; ++i) {
      const int64_t at = edge(p.k, i, deep, 8);
      Product<T>& task = tasks.emplace_back(p);
      task.k = edge(p.k, i + 1, deep, 8) - at;
      task.a += at * p.ap, task.b += at * p.bp;
      if (i) task.c = sums.back().partial.get() + (i - 1) * size, task.add = false;
    }
    return;
  }
  // The grid with the squarest cells reads the least.
  int64_t rows = 1, columns = 1;
  double least = std::numeric_limits<double>::infinity();
  for (int64_t r = 1; r <= parts; ++r) {
    const double read = double(p.m) * (parts / r) + double(p.n) * r;
    if (parts % r == 0 && read <= least) least = read, rows = r, columns = parts / r;
  }
  rows = std::clamp<int64_t>(p.m / 12, 1, rows);
  columns = std::clamp<int64_t>(p.n / 32, 1, columns);
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t s = 0; s < columns; ++s) {
      const int64_t i = edge(p.m, r, rows, 6), j = edge(p.n, s, columns, 16);
      Product<T>& task = tasks.emplace_back(p);
      task.m = edge(p.m, r + 1, rows, 6) - i;
      task.n = edge(p.n, s + 1, columns, 16) - j;
      task.a += i * p.ai, task.b += j * p.bj, task.c += i * p.ci + j;
    }
  }
}

}  // namespace

template <class T>
void run_gemm(const Gemm& gemm, const T* a, const T* b, T* c, int threads) {
  const auto product = [&](const Block& block) {
    Product<T> p{block.m,       block.n,        block.k, a + block.a, block.lda, 1,
                 b + block.b,   block.ldb,      1,       c + block.c, block.n,   1,
                 T(gemm.alpha), gemm.accumulate};
    if (gemm.trans_a) std::swap(p.ai, p.ap);
    if (gemm.trans_b) std::swap(p.bp, p.bj);
    return p;
  };
  double total = 0;
  for (const Block& block : gemm.blocks) total += cycles<T>(block);
  threads = int(std::min<double>(threads, total / kCyclesPerThread));
  const int64_t count = gemm.blocks.size();
  if (threads < 2) {
    for (const Block& block : gemm.blocks) multiply_whole(product(block));
    return;
  }

  // Several tasks for each thread even out the load, but BLAS packs again for every task.
  std::vector<Product<T>> tasks;
  std::vector<Sum<T>> sums;
  tasks.reserve(count + 8 * threads);
  for (const Block& block : gemm.blocks) {
    const Product<T> p = product(block);
    const bool square = suits_blas(p) && std::max(p.m, p.n) < 2048 * threads;
    const double share = total / threads / (square ? (count > 1 ? 2 : 1) : 4);
    const double parts = cycles<T>(block) / std::max(share, kCyclesPerThread);
    split(p, std::max<int64_t>(1, std::llround(parts)), threads, tasks, sums);
  }
  const int64_t group = std::max<int64_t>(1, tasks.size() / (16 * threads));
  parallel(threads, (tasks.size() + group - 1) / group, [&](int64_t index) {
    const int64_t last = std::min<int64_t>((index + 1) * group, tasks.size());
    for (int64_t i = index * group; i < last; ++i) multiply_whole(tasks[i]);
  });
  for (const Sum<T>& sum : sums) {
    constexpr int64_t piece = 16384;
    parallel(threads, (sum.size + piece - 1) / piece, [&](int64_t index) {
      const int64_t last = std::min((index + 1) * piece, sum.size);
      for (int64_t part = 0; part < sum.parts; ++part) {
        const T* partial = sum.partial.get() + part * sum.size;
        for (int64_t i = index * piece; i < last; ++i) sum.c[i] += partial[i];
      }
    });
  }
}

template void run_gemm(const Gemm&, const float*, const float*, float*, int);
template void run_gemm(const Gemm&, const double*, const double*, double*, int);

}  // namespace ctgpu

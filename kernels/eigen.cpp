#include "eigen.h"

#include <algorithm>
#include <atomic>
#include <memory>
#include <vector>

#include "pool.h"

namespace ctgpu {

Lapack lapack;

namespace {

// The three stages of `syevd`, of which the last is taken only for the vectors that are wanted.
template <class T>
int diagonalise(int n, T* matrix, T* values, double lowest) {
  using In = const int*;
  using Reduce = void (*)(const char*, In, T*, In, T*, T*, T*, T*, In, int*);
  using Divide = void (*)(const char*, In, T*, T*, T*, In, T*, In, int*, In, int*);
  using Apply = void (*)(const char*, const char*, const char*, In, In, T*, In, T*, T*, In, T*, In,
                         int*);
  constexpr int wide = sizeof(T) == sizeof(double);
  const int64_t size = int64_t{n} * n;
  const int n_work = int(size) + 72 * n + 8192, n_integers = 3 + 5 * n;
  const std::unique_ptr<T[]> work(new T[n_work]), vectors(new T[size]);
  std::vector<T> off_diagonal(n), scales(n);
  std::vector<int> integers(n_integers);
  int info = 0;
  reinterpret_cast<Reduce>(lapack.sytrd[wide])("L", &n, matrix, &n, values, off_diagonal.data(),
                                               scales.data(), work.get(), &n_work, &info);
  if (info) return info;
  reinterpret_cast<Divide>(lapack.stedc[wide])("I", &n, values, off_diagonal.data(), vectors.get(),
                                               &n, work.get(), &n_work, integers.data(),
                                               &n_integers, &info);
  if (info) return info;
  const int64_t first = std::lower_bound(values, values + n, lowest) - values;
  const int wanted = int(n - first);
  reinterpret_cast<Apply>(lapack.ormtr[wide])("L", "L", "N", &n, &wanted, matrix, &n, scales.data(),
                                              vectors.get() + first * n, &n, work.get(), &n_work,
                                              &info);
  std::copy_n(vectors.get(), size, matrix);
  return info;
}

}  // namespace

template <class T>
void run_eigh(int64_t count, const int64_t* sizes, void* const* matrices, void* const* values,
              double lowest, int64_t* status, int threads) {
  const FlushDenormals mode(sizeof(T) == sizeof(float));
  std::atomic<int64_t> next{0};  // in the caller's order, whichever end a thread starts from
  parallel(threads, count, [&](int64_t) {
    const int64_t i = next++;
    status[i] = diagonalise(int(sizes[i]), static_cast<T*>(matrices[i]), static_cast<T*>(values[i]),
                            lowest);
  });
}

template void run_eigh<float>(int64_t, const int64_t*, void* const*, void* const*, double, int64_t*,
                              int);
template void run_eigh<double>(int64_t, const int64_t*, void* const*, void* const*, double,
                               int64_t*, int);

}  // namespace ctgpu

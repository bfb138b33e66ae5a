#include "vectors.h"

#include <algorithm>
#include <cstdlib>
#include <vector>

#include "pool.h"
#include "simd.h"

namespace ctgpu {
namespace {

constexpr int64_t kPiece = 1024;  // elements held in double precision at a time
constexpr int64_t kTask = 8 * kPiece;
constexpr int64_t kWorkPerThread = 24576;

int64_t tasks(int64_t n) { return (n + kTask - 1) / kTask; }

// Calls `visit(task, start, size, buffer)` on the pieces of `operands` vectors of length `n`.
template <class Visit>
void for_each_piece(int64_t n, int64_t operands, int threads, const Visit& visit) {
  threads = int(std::min<int64_t>(threads, n * operands / kWorkPerThread));
  parallel(threads, tasks(n), [&](int64_t task) {
    alignas(64) double buffer[kPiece];
    const int64_t end = std::min(n, (task + 1) * kTask);
    for (int64_t at = task * kTask; at < end; at += kPiece) {
      visit(task, at, std::min(kPiece, end - at), buffer);
    }
  });
}

// Calls `use(kernels, pointer)` in the precision of `vector`.
template <class Use>
void with(Vector vector, int64_t at, const Use& use) {
  if (vector.itemsize == sizeof(float)) {
    use(kernels<float>(), static_cast<float*>(vector.data) + at);
  } else {
    use(kernels<double>(), static_cast<double*>(vector.data) + at);
  }
}

void fetch(double* buffer, double weight, Vector x, int64_t at, int64_t n, bool add) {
  with(x, at, [&](auto& k, auto* data) { k.axpy(buffer, weight, data, n, add); });
}

void put(Vector out, const double* buffer, int64_t at, int64_t n, bool add) {
  with(out, at, [&](auto& k, auto* data) { k.put(data, buffer, n, add); });
}

}  // namespace

void combine(int64_t n, Vector out, int64_t count, const double* weights, const Vector* vectors,
             int threads) {
  // A wide result holds its own running sum, unless a later vector is that result.
  const auto is_out = [&](Vector vector) { return vector.data == out.data; };
  const bool direct =
      count && out.itemsize == sizeof(double) && std::none_of(vectors + 1, vectors + count, is_out);
  const int64_t first = direct && is_out(vectors[0]) && weights[0] == 1;
  for_each_piece(n, count + 1, threads, [&](int64_t, int64_t at, int64_t size, double* buffer) {
    if (!count) {
      with(out, at, [&](auto&, auto* data) { std::memset(data, 0, size * sizeof *data); });
      return;
    }
    double* const sum = direct ? static_cast<double*>(out.data) + at : buffer;
    for (int64_t i = first; i < count; ++i) fetch(sum, weights[i], vectors[i], at, size, i > 0);
    if (!direct) put(out, buffer, at, size, false);
  });
}

void dots(int64_t n, Vector x, int64_t count, const Vector* vectors, double* out, int threads) {
  std::vector<double> partial(tasks(n) * count);
  for_each_piece(
      n, count + 1, threads, [&](int64_t task, int64_t at, int64_t size, double* buffer) {
        fetch(buffer, 1, x, at, size, false);
        for (int64_t i = 0; i < count; ++i) {
          double& sum = partial[task * count + i];
          with(vectors[i], at, [&](auto& k, auto* data) { sum += k.dot(buffer, data, size); });
        }
      });
  std::fill_n(out, count, 0.0);
  for (size_t i = 0; i < partial.size(); ++i) out[i % count] += partial[i];
}

void multiply(int64_t n, Vector out, Vector d, Vector x, bool accumulate, int threads) {
  for_each_piece(n, 3, threads, [&](int64_t, int64_t at, int64_t size, double* buffer) {
    fetch(buffer, 1, x, at, size, false);
    with(d, at, [&](auto& k, auto* data) { k.scale(buffer, data, size); });
    put(out, buffer, at, size, accumulate);
  });
}

void precondition(int64_t n, Vector out, Vector x, Vector d, double floor, int threads) {
  for_each_piece(n, 4, threads, [&](int64_t, int64_t at, int64_t size, double* buffer) {
    fetch(buffer, 1, x, at, size, false);
    with(d, at, [&](auto& k, auto* data) { k.divide(buffer, data, floor, size); });
    put(out, buffer, at, size, false);
  });
}

bool gather_ci(const int64_t* shape, double* out, const double* ci, const int32_t* alpha,
               const int32_t* beta, int threads) {
  const int64_t n_p = shape[0], n_q = shape[1], n_k = shape[2], n_l = shape[3], width = shape[5];
  for (int64_t i = 0; i < n_p * n_k; ++i) {
    if (std::abs(int64_t{alpha[i]}) > shape[4]) return false;
  }
  // Many links are absent, so the output is cleared and then only the others are visited.
  struct Link {
    int32_t to, from;
    double sign;
  };
  std::vector<Link> links;
  std::vector<size_t> starts{0};
  links.reserve(n_q * n_l);
  for (int64_t q = 0; q < n_q; ++q) {
    for (int32_t l = 0; l < n_l; ++l) {
      const int64_t link = beta[q * n_l + l];
      if (std::abs(link) > width) return false;
      if (link) links.push_back({l, int32_t(std::abs(link) - 1), link > 0 ? 1.0 : -1.0});
    }
    starts.push_back(links.size());
  }

  // A task keeps a few rows of `ci` in the cache while it goes through all q.
  const int64_t group = kTask / std::max<int64_t>({n_l, width / 4, 1}) + 1;
  const int64_t groups = (n_k + group - 1) / group;
  threads = int(std::min<int64_t>(threads, n_p * n_q * n_k * n_l / kTask));
  parallel(threads, n_p * groups, [&](int64_t task) {
    const int64_t p = task / groups, first = task % groups * group;
    const int64_t count = std::min(group, n_k - first);
    std::vector<Link> rows;
    rows.reserve(count);
    for (int32_t k = 0; k < count; ++k) {
      const int32_t link = alpha[p * n_k + first + k];
      if (link) rows.push_back({k, std::abs(link) - 1, link > 0 ? 1.0 : -1.0});
    }
    for (int64_t q = 0; q < n_q; ++q) {
      double* const block = out + ((p * n_q + q) * n_k + first) * n_l;
      std::fill_n(block, count * n_l, 0.0);
      const Link *begin = links.data() + starts[q], *end = links.data() + starts[q + 1];
      for (const Link row : rows) {
        double* to = block + row.to * n_l;
        const double* from = ci + row.from * width;
        for (const Link* link = begin; link != end; ++link) {
          to[link->to] = row.sign * link->sign * from[link->from];
        }
      }
    }
  });
  return true;
}

}  // namespace ctgpu

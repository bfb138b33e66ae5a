// Packs the factors of the triples for the loops of triples.h, and shares the blocks among threads.
#include "triples.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <memory>
#include <new>
#include <vector>

#include "pool.h"

namespace ctgpu::triples {
namespace {

constexpr std::align_val_t kAlignment{64};
constexpr int64_t kColumnsPerTask = 384;  // of a coupling that several threads share

// Uninitialised memory that is aligned for any vector.
template <class T>
class Buffer {
 public:
  explicit Buffer(int64_t size = 0)
      : data_(static_cast<T*>(operator new(size * sizeof(T), kAlignment))) {}
  T* get() const { return data_.get(); }

 private:
  struct Free {
    void operator()(T* data) const { operator delete(data, kAlignment); }
  };
  std::unique_ptr<T, Free> data_;
};

template <class V>
using ByIrrep = std::array<V, kIrreps>;

// The two tiles of the left factor, when tile `r` belongs to the right one.
constexpr int kOthers[3][2] = {{1, 2}, {0, 2}, {0, 1}};

// One vector's worth of c, with all that its blocks share.
template <class T>
class Strip {
 public:
  Strip(const Box& box, int64_t first, int64_t count)
      : box_(box), loops_(loops<T>()), lanes_(loops_.lanes), o_(box.holes.size), first_(first),
        count_(count), irrep_(int(box.tiles[2].irreps[first])) {
    index_holes();
    index_couplings();
  }

  void run(double* sums, int threads) {
    const int64_t n_a = box_.tiles[0].size, n_b = box_.tiles[1].size;
    const int64_t span_a = box_.coupled > 0 ? n_a : 1, span_b = box_.coupled > 1 ? n_b : 1;
    std::vector<Group> groups;
    std::vector<bool> used[2] = {std::vector<bool>(n_a), std::vector<bool>(n_b)};
    for (int64_t a = 0; a < n_a; a += span_a) {
      for (int64_t b = 0; b < n_b; b += span_b) {
        if (std::count(weights(a, b), weights(a, b) + count_, 0.0) == count_) continue;
        groups.push_back({{a, b}, {span_a, span_b}});
        std::fill_n(used[0].begin() + a, span_a, true);
        std::fill_n(used[1].begin() + b, span_b, true);
      }
    }
    if (groups.empty()) return;
    pack_shared(used, threads);

    // With fewer groups than threads, it is the blocks of each group that are shared.
    const int workers = int64_t(groups.size()) < threads && span_a > 1 ? 1 : threads;
    std::atomic<size_t> next{0};
    parallel(workers, workers, [&](int64_t) {
      const int64_t size = span_a * span_b * block_ * lanes_;
      const Buffer<T> w(size), x(box_.n_couplings ? size : 0);
      T* const kept = box_.n_couplings ? x.get() : nullptr;
      for (size_t k; (k = next++) < groups.size();) {
        sum_group(groups[k], w.get(), kept, sums, threads / workers);
      }
    });
  }

 private:
  // The pairs (a, b) whose blocks the couplings need together.
  struct Group {
    int64_t first[2], span[2];
  };

  // For each value of a tile, one matrix for each irrep of the summed index.
  struct Packed {
    Buffer<T> data;
    int64_t stride;
    ByIrrep<ByIrrep<int64_t>> starts;  // by the irreps of the value and of the summed index

    template <class Size>
    void allocate(int64_t count, const Size& size) {
      stride = 0;
      for (int own = 0; own < kIrreps; ++own) {
        int64_t end = 0;
        for (int h = 0; h < kIrreps; ++h) starts[own][h] = end, end += size(own, h);
        stride = std::max(stride, end);
      }
      data = Buffer<T>(count * stride);
    }
    T* at(int64_t value, int own, int h) const {
      return data.get() + value * stride + starts[own][h];
    }
  };

  // A coupling's matrix over the pairs of active orbitals that have one irrep.
  struct Matrix {
    std::vector<std::array<int, 2>> pairs;
    std::vector<T> packed;
  };

  const double* weights(int64_t a, int64_t b) const {
    return box_.weights + (a * box_.tiles[1].size + b) * box_.tiles[2].size + first_;
  }
  int irrep_of(int tile, int64_t value) const { return int(box_.tiles[tile].irreps[value]); }
  int64_t n_holes(int h) const { return holes_.starts[h + 1] - holes_.starts[h]; }

  void index_holes() {
    const Axis& holes = box_.holes;
    int64_t most = 0;
    for (int h = 0; h <= kIrreps; ++h) {
      holes_.starts[h] = int(std::lower_bound(holes.irreps, holes.irreps + o_, h) - holes.irreps);
      if (h) most = std::max(most, n_holes(h - 1));
    }
    block_ = o_ * o_ * most;
    for (int i = 0; i < o_; ++i) {
      places_[0].push_back(int32_t(i * o_ * most));
      places_[1].push_back(int32_t(i * most));
      places_[2].push_back(i - holes_.starts[holes.irreps[i]]);
      energies_.push_back(T(holes.energies[i]));
      if (holes.active[i]) active_.push_back(i);
    }
    holes_.n = int(o_), holes_.irreps = holes.irreps, holes_.active = holes.active;
    holes_.energies = energies_.data();
    for (int r = 0; r < 3; ++r) holes_.places[r] = places_[r].data();
    for (int j = 0; j < o_; ++j) {
      for (int k = 0; k < o_; ++k) {
        const int h = int(holes.irreps[j] ^ holes.irreps[k]);
        pairs_[h].push_back(int32_t(j * o_ + k));
        for (int r = 0; r < 3; ++r) {
          for (int order = 0; order < 2; ++order) {
            pair_places_[r][order][h].push_back(places_[kOthers[r][1 - order]][j] + places_[r][k]);
          }
        }
      }
    }
    for (int r = 0; r < 3; ++r) {
      const Side& side = box_.sides[r];
      depths_[r].fill(0);
      for (int64_t s = 0; s < side.n_segments; ++s) {
        for (int h = 0; h < kIrreps; ++h) depths_[r][h] += side.segments[s].depths[h];
      }
    }
  }

  void index_couplings() {
    const int n = int(active_.size());
    matrices_.resize(box_.n_couplings);
    for (int64_t c = 0; c < box_.n_couplings; ++c) {
      for (int x = 0; x < n; ++x) {
        for (int y = 0; y < n; ++y) {
          const int h = int(box_.holes.irreps[active_[x]] ^ box_.holes.irreps[active_[y]]);
          matrices_[c][h].pairs.push_back({x, y});
        }
      }
      for (Matrix& matrix : matrices_[c]) {
        const Parts parts(matrix.pairs.size(), loops_.rows);
        matrix.packed.reserve(matrix.pairs.size() * matrix.pairs.size());
        for (int64_t part = 0, row = 0; part < parts.count; row += parts.size(part++)) {
          for (const auto& [u, w] : matrix.pairs) {
            for (int m = 0; m < parts.size(part); ++m) {
              const auto& [x, y] = matrix.pairs[row + m];
              matrix.packed.push_back(T(box_.couplings[c].matrix[((x * n + y) * n + u) * n + w]));
            }
          }
        }
      }
    }
  }

  // ---- Packing

  // Packs `n` rows of side `r` as scalars or as vectors. `factor` is 0 or 1 for the orders of the
  // left factor and 2 for the right one, and `row(m, lane)` is the number of a row among its own.
  template <class Row>
  void pack(T* out, int r, int factor, int h, int64_t n, bool as_vectors, const Row& row) const {
    const Side& side = box_.sides[r];
    const int64_t lanes = as_vectors ? lanes_ : 1, filled = as_vectors ? count_ : 1;
    const Parts parts(n, as_vectors ? loops_.columns : loops_.rows);
    if (filled < lanes) std::fill_n(out, n * depths_[r][h] * lanes, T(0));
    for (int64_t part = 0, start = 0; part < parts.count; start += parts.size(part++)) {
      const int64_t step = parts.size(part) * lanes;
      for (const Segment* s = side.segments; s != side.segments + side.n_segments; ++s) {
        const Rows& rows = factor < 2 ? s->left[factor] : s->right;
        const int64_t depth = s->depths[h];
        for (int m = 0; depth && m < parts.size(part); ++m) {
          for (int64_t lane = 0; lane < filled; ++lane) {
            const T* from = static_cast<const T*>(rows.data) + rows.starts[row(start + m, lane)];
            T* to = out + m * lanes + lane;
            for (int64_t x = 0; x < depth; ++x) to[x * step] = from[x];
          }
        }
        out += depth * step;
      }
    }
  }

  // Both terms of `doubles[p, q]` of side `r`, dense over two holes, into one lane of `lanes`.
  void pack_doubles(T* out, int r, int64_t p, int64_t q, int64_t lanes) const {
    const int irrep = irrep_of(kOthers[r][0], p) ^ irrep_of(kOthers[r][1], q);
    for (int term = 0; term < 2; ++term) {
      const Rows& rows = box_.sides[r].doubles[term];
      const int64_t* starts = rows.starts + (p * box_.tiles[kOthers[r][1]].size + q) * o_;
      for (int64_t i = 0; i < o_; ++i) {
        const int h = irrep ^ int(box_.holes.irreps[i]);
        for (int64_t j = 0; j < n_holes(h); ++j) {
          const T value = static_cast<const T*>(rows.data)[starts[i] + j];
          out[(2 * (i * o_ + holes_.starts[h] + j) + term) * lanes] = value;
        }
      }
    }
  }

  void pack_singles(T* out, int r, int64_t value, int64_t lanes) const {
    for (int term = 0; term < 2; ++term) {
      const double* row = box_.sides[r].singles[term] + value * o_;
      for (int64_t i = 0; i < o_; ++i) out[(2 * i + term) * lanes] = T(row[i]);
    }
  }

  // All that depends on one `value` of tile 0 or 1, and on c.
  void pack_value(int tile, int64_t value) const {
    const int own = irrep_of(tile, value), r = 1 - tile;
    const int64_t n_own = box_.tiles[tile].size, n_c = box_.tiles[2].size;
    for (int h = 0; h < kIrreps; ++h) {
      const auto& pairs = pairs_[own ^ h];
      pack(right_[tile].at(value, own, h), tile, 2, h, pairs.size(), false,
           [&](int64_t m, int64_t) { return value * o_ * o_ + pairs[m]; });
      const int holes = own ^ irrep_ ^ h, i = holes_.starts[holes];
      pack(left_[tile][0].at(value, own, h), r, 0, h, n_holes(holes), true,
           [&](int64_t m, int64_t c) { return (value * n_c + first_ + c) * o_ + i + m; });
      pack(left_[tile][1].at(value, own, h), r, 1, h, n_holes(holes), true,
           [&](int64_t m, int64_t c) { return ((first_ + c) * n_own + value) * o_ + i + m; });
    }
    T* doubles = doubles_[tile].get() + value * 2 * o_ * o_ * lanes_;
    std::fill_n(doubles, 2 * o_ * o_ * lanes_, T(0));
    for (int64_t c = 0; c < count_; ++c) pack_doubles(doubles + c, r, value, first_ + c, lanes_);
    pack_singles(singles_[tile].get() + value * 2 * o_, tile, value, 1);
  }

  void pack_shared(const std::vector<bool> used[2], int threads) {
    for (int tile = 0; tile < 2; ++tile) {
      const int64_t n = box_.tiles[tile].size;
      right_[tile].allocate(n, [&](int own, int h) {
        return int64_t(pairs_[own ^ h].size()) * depths_[tile][h];
      });
      for (Packed& left : left_[tile]) {
        left.allocate(n, [&](int own, int h) {
          return n_holes(own ^ irrep_ ^ h) * depths_[1 - tile][h] * lanes_;
        });
      }
      doubles_[tile] = Buffer<T>(n * 2 * o_ * o_ * lanes_);
      singles_[tile] = Buffer<T>(n * 2 * o_);
    }
    right_[2].allocate(1, [&](int own, int h) {
      return int64_t(pairs_[own ^ h].size()) * depths_[2][h] * lanes_;
    });
    singles_[2] = Buffer<T>(2 * o_ * lanes_);
    std::fill_n(singles_[2].get(), 2 * o_ * lanes_, T(0));
    for (int64_t c = 0; c < count_; ++c) pack_singles(singles_[2].get() + c, 2, first_ + c, lanes_);

    const int64_t n_a = box_.tiles[0].size;
    parallel(threads, kIrreps + n_a + box_.tiles[1].size, [&](int64_t task) {
      if (task < kIrreps) {
        const auto& pairs = pairs_[irrep_ ^ task];
        return pack(right_[2].at(0, irrep_, int(task)), 2, 2, int(task), pairs.size(), true,
                    [&](int64_t m, int64_t c) { return (first_ + c) * o_ * o_ + pairs[m]; });
      }
      const int tile = task - kIrreps >= n_a;
      const int64_t value = task - kIrreps - tile * n_a;
      if (used[tile][value]) pack_value(tile, value);
    });
  }

  // ---- Blocks

  void multiply(const int64_t value[2], T* w) const {
    const int own[2] = {irrep_of(0, value[0]), irrep_of(1, value[1])};
    const int64_t deepest = *std::max_element(depths_[2].begin(), depths_[2].end());
    const Buffer<T> scalars(2 * o_ * deepest);
    std::fill_n(w, block_ * lanes_, T(0));
    for (int h = 0; h < kIrreps; ++h) {
      const int holes = own[0] ^ own[1] ^ h, i = holes_.starts[holes];
      Update<T> u{n_holes(holes), int64_t(pairs_[irrep_ ^ h].size()), depths_[2][h],
                  right_[2].at(0, irrep_, h), 2, {}};
      if (!u.m || !u.n || !u.depth) continue;
      for (int order = 0; order < 2; ++order) {
        T* packed = scalars.get() + order * o_ * deepest;
        const int64_t row = (value[order] * box_.tiles[1 - order].size + value[1 - order]) * o_ + i;
        pack(packed, 2, order, h, u.m, false, [&](int64_t m, int64_t) { return row + m; });
        const int32_t* columns = pair_places_[2][order][irrep_ ^ h].data();
        u.sets[order] = {packed, places_[order].data() + i, columns};
      }
      loops_.update(u, w);
    }
    for (int r = 0; r < 2; ++r) {
      for (int h = 0; h < kIrreps; ++h) {
        const int other = 1 - r, holes = own[other] ^ irrep_ ^ h, pairs = own[r] ^ h;
        Update<T> u{int64_t(pairs_[pairs].size()), n_holes(holes), depths_[r][h], nullptr, 1, {}};
        for (int order = 0; u.m && u.n && u.depth && order < 2; ++order) {
          u.vectors = left_[other][order].at(value[other], own[other], h);
          u.sets[0] = {right_[r].at(value[r], own[r], h), pair_places_[r][order][pairs].data(),
                       places_[kOthers[r][order]].data() + holes_.starts[holes]};
          loops_.update(u, w);
        }
      }
    }
  }

  double* row_of(double* sums, int64_t a, int64_t b) const {
    return sums + (a * box_.tiles[1].size + b) * (4 + box_.n_couplings);
  }

  void sum_block(int64_t a, int64_t b, T* w, T* x, double* sums) const {
    const int64_t value[2] = {a, b};
    multiply(value, w);
    alignas(64) T energies[kMostLanes] = {}, weight[kMostLanes] = {};
    for (int64_t c = 0; c < count_; ++c) {
      energies[c] = T(box_.tiles[0].energies[a] + box_.tiles[1].energies[b] +
                      box_.tiles[2].energies[first_ + c]);
      weight[c] = T(weights(a, b)[c]);
    }
    std::vector<T> doubles(2 * o_ * o_);
    pack_doubles(doubles.data(), 2, a, b, 1);
    const int64_t line = 2 * o_, square = line * o_ * lanes_;
    loops_.pass({&holes_, irrep_of(0, a) ^ irrep_of(1, b) ^ irrep_, int(box_.most_active_holes),
                 T(box_.damping), energies, weight,
                 {doubles_[1].get() + b * square, doubles_[0].get() + a * square, doubles.data()},
                 {singles_[0].get() + a * line, singles_[1].get() + b * line, singles_[2].get()},
                 w, x, row_of(sums, a, b)});
  }

  void sum_group(const Group& group, T* w, T* x, double* sums, int threads) const {
    parallel(threads, group.span[0] * group.span[1], [&](int64_t k) {
      const int64_t at = k * block_ * lanes_;
      sum_block(group.first[0] + k / group.span[1], group.first[1] + k % group.span[1], w + at,
                x ? x + at : nullptr, sums);
    });
    double* out = row_of(sums, group.first[0], group.first[1]) + 4;
    for (int64_t c = 0; c < box_.n_couplings; ++c) out[c] += couple(c, group, x, w, threads);
  }

  // One coupling over the blocks of a group. Axes count (a, b, i, j, k).
  double couple(int64_t index, const Group& group, const T* x, const T* y, int threads) const {
    const Coupling& coupling = box_.couplings[index];
    const auto extent = [&](int64_t axis) { return axis < 2 ? group.span[axis] : o_; };
    const auto irrep = [&](int64_t axis, int64_t k) {
      return axis < 2 ? irrep_of(int(axis), group.first[axis] + k) : int(box_.holes.irreps[k]);
    };
    const auto place = [&](int64_t axis, int64_t k) -> int64_t {
      return axis < 2 ? k * block_ * (axis ? 1 : group.span[1]) : places_[axis - 2][k];
    };
    const int64_t* const sides[2] = {coupling.left, coupling.right};
    const int64_t* axes = coupling.left + 2;
    ByIrrep<std::vector<int64_t>> columns[2];
    for (int64_t p = 0; p < extent(axes[0]); ++p) {
      for (int64_t q = 0; q < extent(axes[1]); ++q) {
        for (int64_t r = 0; r < extent(axes[2]); ++r) {
          const int h = irrep_ ^ irrep(axes[0], p) ^ irrep(axes[1], q) ^ irrep(axes[2], r);
          for (int s = 0; s < 2; ++s) {
            const int64_t* own = sides[s] + 2;
            columns[s][h].push_back(place(own[0], p) + place(own[1], q) + place(own[2], r));
          }
        }
      }
    }
    double sum = 0;
    for (int h = 0; h < kIrreps; ++h) {
      const Matrix& matrix = matrices_[index][h];
      const int64_t n = matrix.pairs.size(), count = columns[0][h].size();
      if (!n || !count) continue;
      std::vector<int64_t> rows[2] = {std::vector<int64_t>(n), std::vector<int64_t>(n)};
      for (int s = 0; s < 2; ++s) {
        for (int64_t m = 0; m < n; ++m) {
          for (int k = 0; k < 2; ++k) {
            const int orbital = matrix.pairs[m][k];
            rows[s][m] += place(sides[s][k], sides[s][k] < 2 ? orbital : active_[orbital]);
          }
        }
      }
      std::vector<double> parts((count + kColumnsPerTask - 1) / kColumnsPerTask);
      parallel(threads, parts.size(), [&](int64_t part) {
        const int64_t at = part * kColumnsPerTask;
        const Buffer<T> room(n * loops_.columns * lanes_);
        parts[part] = loops_.form({n, std::min(count - at, kColumnsPerTask), matrix.packed.data(),
                                   x, y, rows[0].data(), rows[1].data(), columns[0][h].data() + at,
                                   columns[1][h].data() + at, room.get()});
      });
      for (double part : parts) sum += part;
    }
    return sum;
  }

  const Box& box_;
  const Loops<T>& loops_;
  const int64_t lanes_, o_, first_, count_;
  const int irrep_;

  Holes<T> holes_;
  int64_t block_;  // vectors in a block
  std::vector<T> energies_;
  std::vector<int> active_;
  std::vector<int32_t> places_[3];
  ByIrrep<std::vector<int32_t>> pairs_;              // `j * o + k`
  ByIrrep<std::vector<int32_t>> pair_places_[3][2];  // theirs, by side and order
  ByIrrep<int64_t> depths_[3];
  std::vector<ByIrrep<Matrix>> matrices_;

  Packed right_[3], left_[2][2];  // by tile, and by order
  Buffer<T> doubles_[2], singles_[3];
};

}  // namespace

template <class T>
void run(const Box& box, int64_t first, int64_t count, double* sums, int threads) {
  const FlushDenormals mode(sizeof(T) == sizeof(float));
  Strip<T>(box, first, count).run(sums, threads);
}

template void run<float>(const Box&, int64_t, int64_t, double*, int);
template void run<double>(const Box&, int64_t, int64_t, double*, int);

}  // namespace ctgpu::triples

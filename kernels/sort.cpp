#include "sort.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "pool.h"

namespace ctgpu {
namespace {

constexpr int64_t kTile = 32768;          // elements of the target that stay in the level-2 cache
constexpr int64_t kSmallestChunk = 1024;  // elements
constexpr int64_t kChunksWanted = 8;
constexpr int64_t kTiny = 4;  // blocks up to this size are listed element by element
// Elements. The steps of a triangle take nearly as much room as its data, so few are stored.
constexpr int64_t kStoredTriangles = 1 << 17;
constexpr int64_t kStepCost = 24;         // of starting a loop nest, in elements
constexpr int64_t kWorkPerThread = 6000;  // elements
constexpr int64_t kFar = std::numeric_limits<int32_t>::max();

int64_t volume(const Box& box) {
  int64_t size = 1;
  for (int k = 0; k < 4; ++k) size *= box.hi[k] - box.lo[k];
  return size;
}

// Narrows `box` to the bounds of `form`. Returns whether any of it may exist.
bool clip(Box& box, const Form& form) {
  for (int k = 0; k < 4; ++k) {
    box.lo[k] = std::max(box.lo[k], form.bounds->lo[k][box.h[k]]);
    box.hi[k] = std::min(box.hi[k], form.bounds->hi[k][box.h[k]]);
    if (box.lo[k] >= box.hi[k]) return false;
  }
  for (int i = 0; i < form.n_pairs; ++i) {
    const int major = form.pairs[i][0], minor = form.pairs[i][1];
    if (box.h[major] < box.h[minor]) return false;
    if (box.h[major] == box.h[minor] && box.hi[major] <= box.lo[minor]) return false;
  }
  return true;
}

// One row of a view's table, in the axis order of the target.
struct Row {
  int64_t origin, stride[4];
  int n_triangles = 0;
  const int* triangles[2];

  Row(const Form& form, int g, const int32_t* h) {
    const int* axes = form.axes;
    const int64_t* row = form.table + 5 * ((h[axes[0]] * g + h[axes[1]]) * g + h[axes[2]]);
    origin = row[0];
    for (int k = 0; k < 4; ++k) stride[axes[k]] = row[1 + k];
    for (int i = 0; i < form.n_pairs; ++i) {
      if (h[form.pairs[i][0]] == h[form.pairs[i][1]]) triangles[n_triangles++] = form.pairs[i];
    }
  }

  int64_t address(const int32_t* x) const {
    int64_t at = origin;
    for (int k = 0; k < 4; ++k) at += x[k] * stride[k];
    for (int i = 0; i < n_triangles; ++i) {
      const int64_t major = x[triangles[i][0]];
      at += major * (major + 1) / 2 * stride[triangles[i][1]];
    }
    return at;
  }

  // The lowest address within `box`, and one past the highest, ignoring that triangles have holes.
  std::pair<int64_t, int64_t> span(const Box& box) const {
    int32_t first[4], last[4];
    for (int k = 0; k < 4; ++k) {
      first[k] = box.lo[k], last[k] = box.hi[k] - 1;
      if (stride[k] < 0) std::swap(first[k], last[k]);
    }
    for (int i = 0; i < n_triangles; ++i) {
      const int major = triangles[i][0], minor = triangles[i][1];
      first[major] = std::max(box.lo[major], box.lo[minor]);
      last[major] = box.hi[major] - 1;
      last[minor] = std::min(last[minor], last[major]);
    }
    return {address(first), address(last) + 1};
  }

  // Strides that show the order of the axes in memory.
  std::array<int64_t, 4> typical(const Box& box) const {
    std::array<int64_t, 4> result{stride[0], stride[1], stride[2], stride[3]};
    for (int i = 0; i < n_triangles; ++i) {
      result[triangles[i][0]] += box.hi[triangles[i][1]] * stride[triangles[i][1]];
    }
    return result;
  }
};

void note(Reach& reach, const Box& box, const Row& row) {
  const auto span = row.span(box);
  reach.lowest = std::min(reach.lowest, span.first);
  reach.end = std::max(reach.end, span.second);
  reach.size += volume(box);
  ++reach.boxes;
}

int64_t cost(const Reach& reach) {
  return reach.size + std::min(3 * reach.size, kStepCost * reach.boxes);
}

// ---- Tiles

using Extents = std::array<int64_t, 4>;

struct Access {
  Extents stride;
  double share;
};

// The cost per element of walking a tile, which falls with the length of its contiguous runs.
double walking_cost(const Extents& tile, const std::vector<Access>& operands) {
  double cost = 0;
  for (const Access& operand : operands) {
    int64_t run = 1, row = 0;
    for (bool grew = true; grew;) {
      grew = false;
      for (int k = 0; k < 4; ++k) {
        if (tile[k] > 1 && operand.stride[k] == run) {
          run *= tile[k];
          grew = true;
          if (!row) row = run;
        }
      }
    }
    cost += operand.share * (1.0 / run + 0.125 / std::max<int64_t>(row, 1));
  }
  return cost;
}

// The shape of tiles of at most `limit` elements that suits all the operands.
Extents tile_shape(const Extents& whole, const std::vector<Access>& operands, int64_t limit) {
  Extents tile = whole;
  while (tile[0] * tile[1] * tile[2] * tile[3] > limit) {
    const double now = walking_cost(tile, operands);
    Extents best = tile;
    double least = std::numeric_limits<double>::infinity();
    for (int k = 0; k < 4; ++k) {
      if (tile[k] == 1) continue;
      Extents trial = tile;
      trial[k] = tile[k] > 8 ? (tile[k] + 7) / 8 * 4 : (tile[k] + 1) / 2;
      // Among equals, cut the axis that is slowest in the target.
      const double cost =
          (walking_cost(trial, operands) - now) / std::log2(1.0 * tile[k] / trial[k]) +
          1e-6 / (1 + std::abs(operands[0].stride[k]));
      if (cost < least) least = cost, best = trial;
    }
    tile = best;
  }
  return tile;
}

void cut(const Box& box, const Layout& layout, const std::vector<Form>& sources, int64_t limit,
         std::vector<Box>& tiles) {
  std::vector<Access> operands{{Row(layout.form, layout.g, box.h).typical(box), 1.0}};
  for (const Form& source : sources) {
    Box part = box;
    if (!clip(part, source)) continue;
    operands.push_back(
        {Row(source, layout.g, box.h).typical(part), 1.0 * volume(part) / volume(box)});
  }
  Extents whole;
  for (int k = 0; k < 4; ++k) whole[k] = box.hi[k] - box.lo[k];
  const Extents shape = tile_shape(whole, operands, limit);
  for (Box tile = box;;) {
    for (int k = 0; k < 4; ++k)
      tile.hi[k] = int32_t(std::min<int64_t>(tile.lo[k] + shape[k], box.hi[k]));
    Box part = tile;
    if (clip(part, layout.form)) tiles.push_back(tile);
    int k = 3;
    for (; k >= 0 && (tile.lo[k] = tile.hi[k]) == box.hi[k]; --k) tile.lo[k] = box.lo[k];
    if (k < 0) return;
  }
}

// Fills in tiles and chunks. Returns whether they depend on the sources.
bool arrange(Layout& layout, const std::vector<Form>& sources) {
  const int g = layout.g;
  std::vector<Box> boxes, tiles;
  for (int index = 0; index < g * g * g; ++index) {
    const int h0 = index / (g * g), h1 = index / g % g, h2 = index % g;
    Box box{{h0, h1, h2, h0 ^ h1 ^ h2}, {-kFar, -kFar, -kFar, -kFar}, {kFar, kFar, kFar, kFar}};
    if (!clip(box, layout.form)) continue;
    boxes.push_back(box);
    layout.size += volume(box);
  }
  const int64_t wanted = std::clamp(layout.size / kChunksWanted, kSmallestChunk, kTile);
  const int64_t limit = std::min(2 * wanted, kTile);
  bool tailored = false;
  for (const Box& box : boxes) {
    if (volume(box) <= limit) {
      tiles.push_back(box);
    } else {
      cut(box, layout, sources, limit, tiles);
      tailored = true;
    }
  }

  // Chunks follow the addresses and end, where they can, with no gaps behind them.
  std::vector<std::array<int64_t, 3>> spans;
  for (const Box& tile : tiles) {
    const auto span = Row(layout.form, g, tile.h).span(tile);
    spans.push_back({span.first, span.second, int64_t(spans.size())});
  }
  std::sort(spans.begin(), spans.end());
  for (size_t i = 0; i < spans.size();) {
    Chunk chunk{i, i, spans[i][0], 0, false};
    int64_t end = chunk.start;
    do {
      layout.tiles.push_back(tiles[spans[i][2]]);
      chunk.size += volume(layout.tiles.back());
      end = std::max(end, spans[i][1]);
    } while (++i < spans.size() && chunk.size + volume(tiles[spans[i][2]]) <= 2 * wanted &&
             (chunk.size < std::min(wanted, kTile / 2) || spans[i][0] < end));
    chunk.last = i;
    chunk.dense = !layout.form.n_pairs && end - chunk.start == chunk.size;
    layout.chunks.push_back(chunk);
  }
  return tailored;
}

// ---- Loop nests

struct Loop {
  int64_t n, to, from;
  const double* weights;
};

// Fuses and orders `count` loops, each longer than one, into `step`. Returns its kernel.
int order_loops(Loop* loops, int count, Step& step) {
  for (int i = 1; i < count; ++i) {
    for (int j = i; j && std::abs(loops[j].to) < std::abs(loops[j - 1].to); --j) {
      std::swap(loops[j], loops[j - 1]);
    }
  }
  int kept = 0;
  int64_t size = 1;
  for (int i = 0; i < count; ++i) {
    size *= loops[i].n;
    Loop* last = kept ? &loops[kept - 1] : nullptr;
    if (last && loops[i].to == last->to * last->n && loops[i].from == last->from * last->n &&
        !loops[i].weights && !last->weights) {
      last->n *= loops[i].n;
    } else {
      loops[kept++] = loops[i];
    }
  }
  for (int i = kept; i < 4; ++i) loops[i] = {1, 0, 0, nullptr};

  const auto longest = [&](int first) {
    int best = first;
    for (int i = first + 1; i < kept; ++i) best = loops[i].n > loops[best].n ? i : best;
    return best;
  };
  // A row of two or three is too short for vectors, and a longer one is better even if strided.
  if (loops[0].to != 1 || loops[0].n < (loops[0].from == 1 ? 2 : 3)) {
    std::swap(loops[0], loops[longest(0)]);
  }
  for (int i = 2; i < kept; ++i) {
    for (int j = i; j > 1 && std::abs(loops[j].from) < std::abs(loops[j - 1].from); --j) {
      std::swap(loops[j], loops[j - 1]);
    }
  }
  int kernel = loops[0].to != 1 ? kScatter : loops[0].from != 1 ? kGather : kCopy;
  if (kernel == kGather && loops[1].from == 1 && loops[0].n >= 8 && loops[1].n >= 4 &&
      (loops[0].n > kShort || (loops[1].n >= 8 && loops[0].n % 4 < 2))) {
    kernel = kTranspose;
  } else {
    if (size <= 512 || loops[1].n < 4) std::swap(loops[1], loops[longest(1)]);
    if (loops[0].n <= kShort) kernel += int(loops[0].n);
  }
  for (int i = 0; i < 4; ++i) {
    step.n[i] = uint16_t(loops[i].n);
    step.to_stride[i] = int32_t(loops[i].to);
    step.from_stride[i] = int32_t(loops[i].from);
  }
  return kernel;
}

// Turns the tiles of one chunk after another into batches.
class Builder {
 public:
  void start(Batches& out) {
    out.runs.clear(), out.steps.clear(), out.weighted.clear();
    out.moves.clear(), out.scaled.clear();
    out.marks.assign(1, {});
    out_ = &out;
  }

  // `survey`, if given, takes note of each part of the chunk that the plan reaches.
  void add(const Plan& plan, const Chunk& chunk, Reach* survey = nullptr) {
    plan_ = &plan;
    steps_.clear(), kernels_.clear();
    const Layout& layout = *plan.layout;
    for (size_t i = chunk.first; i < chunk.last; ++i) {
      Box box = layout.tiles[i];
      if (!clip(box, plan.form)) continue;
      const Row to(layout.form, layout.g, box.h), from(plan.form, layout.g, box.h);
      if (survey) note(*survey, box, from);
      to_ = &to, from_ = &from;
      n_triangles_ = 0;
      for (int t = 0; t < to.n_triangles; ++t) triangles_[n_triangles_++] = to.triangles[t];
      for (int t = 0; t < from.n_triangles; ++t) triangles_[n_triangles_++] = from.triangles[t];
      split_triangles(box, 0, 1.0);
    }

    // Equal kernels run together, which spares the branch predictor.
    Batches& out = *out_;
    size_t next[kStepKernels] = {};
    for (uint8_t kernel : kernels_) ++next[kernel];
    size_t at = out.steps.size();
    for (int kernel = 0; kernel < kStepKernels; ++kernel) {
      if (next[kernel]) out.runs.push_back({kernel, int32_t(next[kernel])});
      at += std::exchange(next[kernel], at);
    }
    out.steps.resize(at);
    for (size_t i = 0; i < steps_.size(); ++i) out.steps[next[kernels_[i]]++] = steps_[i];
    out.marks.push_back({uint32_t(out.runs.size()), uint32_t(out.steps.size()),
                         uint32_t(out.weighted.size()), uint32_t(out.moves.size()),
                         uint32_t(out.scaled.size())});
  }

 private:
  // With its major coordinate fixed, a triangle is a strided row and one diagonal element.
  void split_triangles(const Box& box, int level, double scale) {
    if (level >= std::min(n_triangles_, 4)) return emit(box, scale);
    const int major = triangles_[level][0], minor = triangles_[level][1];
    Box part = box;
    for (int32_t x = std::max(box.lo[major], box.lo[minor]); x < box.hi[major]; ++x) {
      part.lo[major] = x, part.hi[major] = x + 1;
      part.lo[minor] = box.lo[minor], part.hi[minor] = std::min(x, box.hi[minor]);
      if (x > box.lo[minor]) split_triangles(part, level + 1, scale);
      part.lo[minor] = x, part.hi[minor] = x + 1;
      if (x < box.hi[minor]) split_triangles(part, level + 1, scale * std::sqrt(0.5));
    }
  }

  void emit(const Box& box, double scale) {
    Loop loops[4];
    int count = 0, apart = -1, n_weighted = 0;
    const int64_t size = volume(box);
    double weighted_scale = scale;
    for (int k = 0; k < 4; ++k) {
      const int64_t n = box.hi[k] - box.lo[k], to = to_->stride[k], from = from_->stride[k];
      const Weight* weight = plan_->form.weights[k];
      const double* w = weight ? weight->values + box.h[k] * weight->width + box.lo[k] : nullptr;
      if (n == 1) {
        if (w) weighted_scale *= *w;
        continue;
      }
      loops[count++] = {n, to, from, w};
      n_weighted += w != nullptr;
      // A weight on a slow axis becomes the scale of several steps, which keeps the best kernels.
      const bool slow = w && size > kTiny && to != 1 && from != 1 && size / n >= (n > 2 ? 96 : 16);
      if (slow || std::abs(to) > kFar || std::abs(from) > kFar) apart = k;
    }
    if (apart >= 0) {
      Box part = box;
      for (int32_t x = box.lo[apart]; x < box.hi[apart]; ++x) {
        part.lo[apart] = x, part.hi[apart] = x + 1;
        emit(part, scale);
      }
      return;
    }

    Step step;
    step.to = to_->address(box.lo);
    step.from = from_->address(box.lo);
    step.scale = weighted_scale;
    if (size <= kTiny && !plan_->own && list(step, loops, count, n_weighted)) return;
    const int kernel = order_loops(loops, count, step);
    if (n_weighted) {
      out_->weighted.push_back(
          {step, {loops[0].weights, loops[1].weights, loops[2].weights, loops[3].weights}});
    } else {
      steps_.push_back(step);
      kernels_.push_back(uint8_t(kernel));
    }
  }

  // Lists the elements of a tiny block, unless their addresses are too large for that.
  bool list(const Step& step, const Loop* loops, int count, bool weighted) {
    int64_t to[kTiny] = {step.to}, from[kTiny] = {step.from};
    double scale[kTiny] = {step.scale};
    int64_t size = 1;
    for (const Loop* loop = loops; loop != loops + count; size *= loop++->n) {
      for (int64_t x = loop->n - 1; x >= 0; --x) {
        for (int64_t i = 0; i < size; ++i) {
          to[x * size + i] = to[i] + x * loop->to;
          from[x * size + i] = from[i] + x * loop->from;
          scale[x * size + i] = loop->weights ? scale[i] * loop->weights[x] : scale[i];
        }
      }
    }
    for (int64_t i = 0; i < size; ++i) {
      if (std::abs(to[i]) > kFar || std::abs(from[i]) > kFar) return false;
    }
    for (int64_t i = 0; i < size; ++i) {
      if (weighted || step.scale != 1) {
        out_->scaled.push_back({int32_t(to[i]), int32_t(from[i]), scale[i]});
      } else {
        out_->moves.push_back({int32_t(to[i]), int32_t(from[i])});
      }
    }
    return true;
  }

  Batches* out_;
  const Plan* plan_;
  const Row *to_, *from_;
  const int* triangles_[4];
  int n_triangles_;
  std::vector<Step> steps_;
  std::vector<uint8_t> kernels_;
};

struct Scratch {
  Builder builder;
  Batches batches;
};

Scratch& scratch() {
  static thread_local Scratch instance;
  return instance;
}

void complete(Plan& plan) {
  const Layout& layout = *plan.layout;
  plan.reach = {};
  if (plan.stored) {
    Scratch& local = scratch();
    local.builder.start(local.batches);
    for (const Chunk& chunk : layout.chunks) local.builder.add(plan, chunk, &plan.reach);
    plan.batches = local.batches;
    return;
  }
  for (Box box : layout.tiles) {
    if (clip(box, plan.form)) note(plan.reach, box, Row(plan.form, layout.g, box.h));
  }
}

// ---- Execution

// The batches that hold chunk `index` of `plan`, and its marks within them.
std::pair<const Batches*, const Batches::Mark*> batch_of(const Plan& plan, int64_t index) {
  if (plan.stored) return {&plan.batches, &plan.batches.marks[index]};
  Scratch& local = scratch();
  local.builder.start(local.batches);
  local.builder.add(plan, plan.layout->chunks[index]);
  return {&local.batches, local.batches.marks.data()};
}

template <bool Add, class T>
void apply(const Plan& plan, int64_t index, T* to, const T* from, double alpha) {
  const auto [batches, mark] = batch_of(plan, index);
  const Kernels<T>& table = kernels<T>();
  const Step* steps = batches->steps.data() + mark[0].steps;
  for (uint32_t i = mark[0].runs; i < mark[1].runs; ++i) {
    const Batches::Run run = batches->runs[i];
    table.steps[Add][run.kernel](steps, run.count, to, from, alpha);
    steps += run.count;
  }
  for (uint32_t i = mark[0].weighted; i < mark[1].weighted; ++i) {
    table.weighted[Add](batches->weighted[i], to, from, alpha);
  }
  const T a = T(alpha);
  for (uint32_t i = mark[0].moves; i < mark[1].moves; ++i) {
    const Move move = batches->moves[i];
    const T value = a * from[move.from];
    to[move.to] = Add ? to[move.to] + value : value;
  }
  for (uint32_t i = mark[0].scaled; i < mark[1].scaled; ++i) {
    const ScaledMove move = batches->scaled[i];
    const T value = T(alpha * move.scale) * from[move.from];
    to[move.to] = Add ? to[move.to] + value : value;
  }
}

// Calls `visit(address, n)` on contiguous runs that make up chunk `index` of the target.
template <class Visit>
void for_each_run(const Plan& own, int64_t index, const Visit& visit) {
  const Chunk& chunk = own.layout->chunks[index];
  if (chunk.dense) return visit(chunk.start, chunk.size);
  const auto [batches, mark] = batch_of(own, index);
  for (uint32_t i = mark[0].steps; i < mark[1].steps; ++i) {
    const Step& s = batches->steps[i];
    const int64_t run = s.to_stride[0] == 1 ? s.n[0] : 1;
    for (int64_t i3 = 0; i3 < s.n[3]; ++i3) {
      for (int64_t i2 = 0; i2 < s.n[2]; ++i2) {
        for (int64_t i1 = 0; i1 < s.n[1]; ++i1) {
          const int64_t at = s.to + i3 * s.to_stride[3] + i2 * s.to_stride[2] + i1 * s.to_stride[1];
          for (int64_t i0 = 0; i0 < s.n[0]; i0 += run) visit(at + i0 * s.to_stride[0], run);
        }
      }
    }
  }
}

std::array<uintptr_t, 8> key_of(const Form& form, uintptr_t owner, bool flag) {
  uintptr_t code = 2 * form.n_pairs + flag;
  for (int axis : form.axes) code = 4 * code + axis;
  for (const auto& pair : form.pairs) code = 16 * code + 4 * pair[0] + pair[1];
  const auto word = [](const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); };
  const auto* w = form.weights;
  return {owner,      word(form.table), word(form.bounds), code,
          word(w[0]), word(w[1]),       word(w[2]),        word(w[3])};
}

// Whether a source has no holes but those of the target.
bool is_solid(const Form& source, const Form& target) {
  for (int i = 0; i < source.n_pairs; ++i) {
    bool shared = false;
    for (int j = 0; j < target.n_pairs; ++j) {
      shared |= std::equal(source.pairs[i], source.pairs[i] + 2, target.pairs[j]);
    }
    if (!shared) return false;
  }
  return true;
}

bool are_disjoint(const Bounds& a, const Bounds& b) {
  for (int k = 0; k < 4; ++k) {
    bool apart = true;
    for (int h = 0; h < 8; ++h) {
      apart &= std::max(a.lo[k][h], b.lo[k][h]) >= std::min(a.hi[k][h], b.hi[k][h]);
    }
    if (apart) return true;
  }
  return false;
}

}  // namespace

const Layout* Planner::layout(int g, const Form& target, const std::vector<Form>& sources) {
  const Key key = key_of(target, g, false);
  if (const auto found = known_layouts_.find(key); found != known_layouts_.end()) {
    return found->second;
  }
  Layout& layout = layouts_.emplace_back();
  layout.g = g;
  layout.form = target;
  if (!arrange(layout, sources)) known_layouts_[key] = &layout;
  return &layout;
}

const Plan* Planner::plan(const Layout* layout, const Form& source, bool own) {
  const Plan*& known = known_plans_[key_of(source, reinterpret_cast<uintptr_t>(layout), own)];
  if (!known) {
    const bool triangles = source.n_pairs || layout->form.n_pairs;
    const bool gapless = std::all_of(layout->chunks.begin(), layout->chunks.end(),
                                     [](const Chunk& chunk) { return chunk.dense; });
    const bool stored = !(own && gapless) && (!triangles || layout->size <= kStoredTriangles);
    plans_.push_back({layout, source, own, stored, {}, {}});
    known = &plans_.back();
  }
  return known;
}

void Planner::finish(int threads) {
  parallel(threads, plans_.size() - finished_, [&](int64_t i) { complete(plans_[finished_ + i]); });
  finished_ = plans_.size();
}

void order_sources(Sort& sort) {
  std::vector<Summand>& sources = sort.sources;
  const Layout& layout = *sort.own->layout;
  sort.work = cost(sort.own->reach) / 4;
  for (const Summand& source : sources) sort.work += cost(source.plan->reach);
  if (sort.accumulate) return;
  std::stable_sort(sources.begin(), sources.end(), [](const Summand& a, const Summand& b) {
    return a.plan->reach.size > b.plan->reach.size;
  });
  int64_t written = 0;
  for (Summand& source : sources) {
    const Form& form = source.plan->form;
    const auto apart = [&](const Summand& other) {
      return are_disjoint(*form.bounds, *other.plan->form.bounds);
    };
    if (is_solid(form, layout.form) && std::all_of(&sources[0], &sources[sort.n_first], apart)) {
      written += source.plan->reach.size;
      std::swap(source, sources[sort.n_first++]);
    }
  }
  sort.clear = written < sort.own->reach.size;
}

template <class T>
double run_sort(const Sort& sort, void* const* slots, int threads) {
  const Plan& own = *sort.own;
  const int64_t count = own.layout->chunks.size();
  if (!count) return 0;
  T* const target = static_cast<T*>(slots[sort.at.slot]) + sort.at.offset;
  threads = int(std::min<int64_t>(threads, sort.work / kWorkPerThread));

  std::vector<double> squares(sort.measure ? count : 0);
  parallel(threads, count, [&](int64_t index) {
    if (sort.clear) {
      for_each_run(own, index, [&](int64_t at, int64_t n) { std::fill_n(target + at, n, T(0)); });
    }
    for (const Summand& source : sort.sources) {
      const T* from = static_cast<const T*>(slots[source.at.slot]) + source.at.offset;
      if (&source < sort.sources.data() + sort.n_first) {
        apply<false>(*source.plan, index, target, from, source.alpha);
      } else {
        apply<true>(*source.plan, index, target, from, source.alpha);
      }
    }
    if (sort.measure) {
      double sum = 0;
      const auto measure = kernels<T>().squares;
      for_each_run(own, index, [&](int64_t at, int64_t n) { sum += measure(target + at, n); });
      squares[index] = sum;
    }
  });
  return std::accumulate(squares.begin(), squares.end(), 0.0);
}

template double run_sort<float>(const Sort&, void* const*, int);
template double run_sort<double>(const Sort&, void* const*, int);

void permute(int rank, const int64_t* extents, const int64_t* strides, const double* from,
             double* to, int threads) {
  std::vector<Loop> loops;  // fastest in the target first
  int64_t size = 1;
  for (int k = rank - 1; k >= 0; size *= extents[k--]) {
    if (extents[k] == 1) continue;
    if (!loops.empty() && strides[k] == loops.back().from * loops.back().n) {
      loops.back().n *= extents[k];
    } else {
      loops.push_back({extents[k], size, strides[k], nullptr});
    }
  }
  if (!size) return;
  loops.resize(std::max<size_t>(loops.size(), 4), {1, 0, 0, nullptr});
  // Tiles span the two fastest axes of the target, and the two fastest others of the source.
  std::stable_sort(loops.begin() + 2, loops.end(), [](const Loop& a, const Loop& b) {
    return std::abs(a.from) < std::abs(b.from);
  });
  Extents whole;
  std::vector<Access> operands(2, {{}, 1.0});
  for (int k = 0; k < 4; ++k) {
    const bool far = loops[k].to > kFar || std::abs(loops[k].from) > kFar;
    whole[k] = far ? 1 : loops[k].n;
    operands[0].stride[k] = loops[k].to;
    operands[1].stride[k] = loops[k].from;
  }
  const Extents tile = tile_shape(whole, operands, kTile / 2);
  const auto piece = [&](size_t k) { return k < 4 ? tile[k] : 1; };
  int64_t count = 1;
  for (size_t k = 0; k < loops.size(); ++k) count *= (loops[k].n - 1) / piece(k) + 1;

  parallel(int(std::min<int64_t>(threads, size / kTile)), count, [&](int64_t index) {
    Step step{0, 0, 1.0, {}, {}, {}};
    Loop inner[4];
    int used = 0;
    for (size_t k = 0; k < loops.size(); ++k) {
      const int64_t pieces = (loops[k].n - 1) / piece(k) + 1, x = index % pieces * piece(k);
      const int64_t n = std::min(piece(k), loops[k].n - x);
      index /= pieces;
      step.to += x * loops[k].to;
      step.from += x * loops[k].from;
      if (n > 1) inner[used++] = {n, loops[k].to, loops[k].from, nullptr};
    }
    const int kernel = order_loops(inner, used, step);
    kernels<double>().steps[false][kernel](&step, 1, to, from, 1.0);
  });
}

}  // namespace ctgpu

// The Sort instruction of ops.py in one launch: permute, weight, accumulate, pack and measure.
//
// The target's irrep boxes are cut into four-dimensional tiles, and a thread block sums one tile
// at a time in shared memory. Each source is walked in its own memory order and the result is
// written in the target's, so both are coalesced whatever the permutation. Sources of one order
// are adjacent, and are summed in registers before they touch the tile.
//
// The records are written by descriptors.py. A field "at" is a position in the array of words.
#include "common.cuh"

constexpr int TILE_CELLS = 2048;
constexpr int TERMS = 32;  // operands resolved at a time, the target included
constexpr int UNROLL = 4;  // loads that a thread keeps in flight

// Four small numbers, one for each axis, in 16 bits each. Unlike an array, this can be indexed by
// a variable and still stay in registers.
typedef u64 Quad;
constexpr Quad QUAD_TOPS = 0x8000800080008000ULL;

__device__ __forceinline__ int part(Quad quad, int k) { return int(quad >> 16 * k) & 0xffff; }
__device__ __forceinline__ Quad place(i64 value, int k) { return Quad(value) << 16 * k; }

struct SortRecord {
    i64 g, boxes_at, n_boxes, n_tiles, n_sources, accumulate;
    i64 partials_at;  // in `partials`; negative for a sort that does not measure
};                    // followed by the Operand of the target, then those of the sources

struct Operand {
    i64 slot, offset;
    i64 table_at;      // only the rows within bounds are stored: that of a box is at
    Quad table_steps;  // table_at + the sum of step * irrep over the target's axes
    i64 bounds_at;     // [axis][lo, hi][irrep]
    Quad axes;         // the target's axis for each axis of the view
    Quad order;        // the target's axes, fastest in this operand's memory first
    Quad pairs;        // major, minor, major, minor as target axes; an unused pair is 0, 0
    i64 weight_at[4];  // the width, then the values; negative for none
    double alpha;
};

struct Box {
    i64 first_tile;
    Quad irreps, edges;  // the edges of its tiles
};

struct Tile {
    Quad irreps, extents;
    i64 origin[4];
};

struct Triangle {
    int major, minor;  // equal if there is none
    i64 major_origin, minor_origin, stride;
};

// An operand as one tile sees it: in the target's axes, and with coordinates from the tile's corner.
template <typename T>
struct Term {
    T* corner;
    i64 stride[4];
    Quad first, last;  // the coordinates within bounds
    Quad order;
    const double* weight[4];
    Triangle triangle[2];
    T alpha;
    bool live;   // whether it has any element in the tile
    bool plain;  // without triangles and weights
};

__device__ __forceinline__ Tile find_tile(const i64* words, const SortRecord& sort,
                                          const Operand& target, i64 index) {
    const Box* boxes = reinterpret_cast<const Box*>(words + sort.boxes_at);
    int low = 0;
    for (int high = int(sort.n_boxes); high - low > 1;) {
        const int middle = (low + high) / 2;
        if (boxes[middle].first_tile <= index)
            low = middle;
        else
            high = middle;
    }
    const Box box = boxes[low];
    Tile tile;
    tile.irreps = box.irreps;
    tile.extents = 0;
    index -= box.first_tile;
#pragma unroll
    for (int k = 3; k >= 0; --k) {
        const i64* bounds = words + target.bounds_at + 2 * k * sort.g + part(box.irreps, k);
        const i64 lo = bounds[0], hi = bounds[sort.g], edge = part(box.edges, k);
        tile.origin[k] = lo;
        if (hi - lo > edge) {
            const i64 count = (hi - lo + edge - 1) / edge;
            tile.origin[k] += index % count * edge;
            index /= count;
        }
        tile.extents |= place(smaller(edge, hi - tile.origin[k]), k);
    }
    return tile;
}

__device__ __forceinline__ i64 origin_of(const Tile& tile, int k) {
    return k == 0 ? tile.origin[0] : k == 1 ? tile.origin[1] : k == 2 ? tile.origin[2] : tile.origin[3];
}

template <typename T>
__device__ __forceinline__ void resolve(Term<T>& term, const Operand& operand, const Tile& tile,
                                        const i64* words, void* const* slots, i64 g) {
    term.order = operand.order;
    term.live = false;
    bool plain = true;
    Quad first = 0, last = 0;
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        const int h = part(tile.irreps, k);
        const i64* bounds = words + operand.bounds_at + 2 * k * g + h;
        const i64 lo = larger(bounds[0] - tile.origin[k], 0);
        const i64 hi = smaller(bounds[g] - tile.origin[k], part(tile.extents, k));
        if (lo >= hi) return;
        first |= place(lo, k);
        last |= place(hi - 1, k);
        term.weight[k] = nullptr;
        if (operand.weight_at[k] >= 0) {
            const i64* weight = words + operand.weight_at[k];
            term.weight[k] =
                reinterpret_cast<const double*>(weight + 1) + h * weight[0] + tile.origin[k];
            plain = false;
        }
    }

    i64 row_at = operand.table_at;
#pragma unroll
    for (int k = 0; k < 4; ++k) row_at += part(operand.table_steps, k) * part(tile.irreps, k);
    const i64* row = words + row_at;
    i64 offset = operand.offset + row[0];
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        const int axis = part(operand.axes, k);
        term.stride[axis] = row[1 + k];
        offset += origin_of(tile, axis) * row[1 + k];
    }

#pragma unroll
    for (int p = 0; p < 2; ++p) {
        const int major = part(operand.pairs, 2 * p), minor = part(operand.pairs, 2 * p + 1);
        Triangle& triangle = term.triangle[p];
        triangle.major = triangle.minor = 0;
        if (part(tile.irreps, major) < part(tile.irreps, minor)) return;
        if (major == minor || part(tile.irreps, major) > part(tile.irreps, minor)) continue;
        triangle = {major, minor, origin_of(tile, major), origin_of(tile, minor), term.stride[minor]};
        if (triangle.major_origin + part(last, major) < triangle.minor_origin + part(first, minor))
            return;
        plain = false;
    }

    term.corner = static_cast<T*>(slots[operand.slot]) + offset;
    term.first = first;
    term.last = last;
    term.alpha = T(operand.alpha);
    term.plain = plain;
    term.live = true;
}

// Numbers the cells of a tile, along the axes in a given order.
struct Walk {
    int axis[4], extent[3];
    float inverse[3];

    __device__ __forceinline__ Walk(Quad extents, Quad order) {
#pragma unroll
        for (int k = 0; k < 4; ++k) axis[k] = part(order, k);
#pragma unroll
        for (int k = 0; k < 3; ++k) {
            extent[k] = part(extents, axis[k]);
            inverse[k] = 1.0f / float(extent[k]);
        }
    }

    __device__ __forceinline__ Quad coordinates(int i) const {
        Quad x = 0;
#pragma unroll
        for (int k = 0; k < 3; ++k) {
            const int rest = int((float(i) + 0.5f) * inverse[k]);  // exact for numbers this small
            x |= place(i - rest * extent[k], axis[k]);
            i = rest;
        }
        return x | place(i, axis[3]);
    }
};

// Where a cell lies in shared memory. The skew spreads strided accesses over the banks.
__device__ __forceinline__ int cell_of(Quad x, Quad extents) {
    int i = part(x, 0);
#pragma unroll
    for (int k = 1; k < 4; ++k) i = i * part(extents, k) + part(x, k);
    return i + (i >> 5);
}

// The offset from the corner and the scale of one element. Returns whether the element exists.
template <typename T>
__device__ __forceinline__ bool locate(const Term<T>& term, Quad x, i64& offset, T& scale) {
    // All eight bounds at once: a field keeps its top bit if its difference is not negative.
    if ((((x | QUAD_TOPS) - term.first) & ((term.last | QUAD_TOPS) - x) & QUAD_TOPS) != QUAD_TOPS)
        return false;
    offset = 0;
#pragma unroll
    for (int k = 0; k < 4; ++k) offset += unsigned(part(x, k)) * term.stride[k];
    scale = term.alpha;
    if (term.plain) return true;
#pragma unroll
    for (int p = 0; p < 2; ++p) {
        const Triangle& triangle = term.triangle[p];
        if (triangle.major == triangle.minor) continue;
        const i64 major = triangle.major_origin + part(x, triangle.major);
        const i64 minor = triangle.minor_origin + part(x, triangle.minor);
        if (major < minor) return false;
        if (major == minor) scale *= T(0.70710678118654752440);
        offset += (major * (major + 1) >> 1) * triangle.stride;
    }
#pragma unroll
    for (int k = 0; k < 4; ++k)
        if (term.weight[k]) scale *= T(term.weight[k][part(x, k)]);
    return true;
}

// Adds `count` terms of one order to the tile, or stores their sum if the tile is not yet `filled`.
template <typename T>
__device__ __forceinline__ void gather(T* cells, bool filled, const Term<T>* terms, int count,
                                       Quad extents, int volume) {
    if (int(threadIdx.x) >= volume) return;
    const Walk walk(extents, terms[0].order);
    for (int start = threadIdx.x; start < volume; start += UNROLL * blockDim.x) {
        Quad x[UNROLL];
        T sum[UNROLL];
#pragma unroll
        for (int u = 0; u < UNROLL; ++u) {
            const int i = start + u * blockDim.x;
            x[u] = i < volume ? walk.coordinates(i) : extents;  // `extents` is out of any bounds
            sum[u] = 0;
        }
        for (int t = 0; t < count; ++t) {
            if (!terms[t].live) continue;
            T value[UNROLL], scale[UNROLL];
#pragma unroll
            for (int u = 0; u < UNROLL; ++u) {
                i64 offset;
                if (locate(terms[t], x[u], offset, scale[u]))
                    value[u] = terms[t].corner[offset];
                else
                    value[u] = scale[u] = 0;
            }
#pragma unroll
            for (int u = 0; u < UNROLL; ++u) sum[u] += scale[u] * value[u];
        }
#pragma unroll
        for (int u = 0; u < UNROLL; ++u) {
            if (x[u] == extents) continue;
            T& cell = cells[cell_of(x[u], extents)];
            cell = filled ? cell + sum[u] : sum[u];
        }
    }
}

// Writes the tile to the target. Returns this thread's sum of squares, if asked to `measure`.
template <typename T>
__device__ __forceinline__ double scatter(const T* cells, bool filled, const Term<T>& target,
                                          bool accumulate, bool measure, Quad extents, int volume) {
    double squares = 0;
    if (int(threadIdx.x) >= volume) return squares;
    const Walk walk(extents, target.order);
    for (int i = threadIdx.x; i < volume; i += blockDim.x) {
        const Quad x = walk.coordinates(i);
        i64 offset;
        T scale;
        if (!locate(target, x, offset, scale)) continue;
        T value = filled ? scale * cells[cell_of(x, extents)] : T(0);
        if (accumulate) value += target.corner[offset];
        target.corner[offset] = value;
        if (measure) squares += double(value) * double(value);
    }
    return squares;
}

// Blocks have between TERMS and MAX_THREADS threads. Every branch around a barrier depends only on
// the records and on `terms`, so all threads of a block take it alike.
template <typename T>
__device__ __forceinline__ void sort_tiles(const i64* words, i64 at, void* const* slots,
                                           double* partials) {
    __shared__ T cells[TILE_CELLS + TILE_CELLS / 32];
    __shared__ Term<T> terms[TERMS];  // the target, then some of the sources
    __shared__ Quad tile_extents;

    const SortRecord& sort = *reinterpret_cast<const SortRecord*>(words + at);
    const Operand* operands = reinterpret_cast<const Operand*>(&sort + 1);
    const int n_sources = int(sort.n_sources);
    const bool measure = sort.partials_at >= 0;
    double squares = 0;

    for (i64 index = blockIdx.x; index < sort.n_tiles; index += gridDim.x) {
        bool filled = false;
        int done = 0;
        do {
            const int count = 1 + int(smaller(n_sources - done, TERMS - 1));
            if (int(threadIdx.x) < count) {
                const Tile tile = find_tile(words, sort, operands[0], index);
                const int operand = threadIdx.x ? done + threadIdx.x : 0;
                resolve(terms[threadIdx.x], operands[operand], tile, words, slots, sort.g);
                if (threadIdx.x == 0) tile_extents = tile.extents;
            }
            __syncthreads();  // the terms are ready
            done += count - 1;
            const Quad extents = tile_extents;
            const int volume =
                part(extents, 0) * part(extents, 1) * part(extents, 2) * part(extents, 3);

            if (terms[0].live) {
                for (int t = 1, end; t < count; t = end) {
                    end = t + 1;
                    if (!terms[t].live) continue;
                    while (end < count && terms[end].order == terms[t].order) ++end;
                    gather(cells, filled, terms + t, end - t, extents, volume);
                    filled = true;
                    __syncthreads();  // the next walk gives the cells to other threads
                }
                if (done == n_sources)
                    squares += scatter(cells, filled, terms[0], sort.accumulate != 0, measure,
                                       extents, volume);
            }
            __syncthreads();  // the terms may be replaced
        } while (done < n_sources);
    }

    if (measure) {
        squares = block_sum(squares);
        if (threadIdx.x == 0) partials[sort.partials_at + blockIdx.x] = squares;
    }
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 3)
sort_float64(const i64* words, i64 at, void* const* slots, double* partials) {
    sort_tiles<double>(words, at, slots, partials);
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 3)
sort_float32(const i64* words, i64 at, void* const* slots, double* partials) {
    sort_tiles<float>(words, at, slots, partials);
}

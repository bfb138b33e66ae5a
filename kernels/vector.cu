// Vector algebra in one pass, on any mix of float64 and float32. Arithmetic is in float64.
// An output may be one of the inputs: a thread reads an element before it writes it.
#include "common.cuh"

constexpr int VECTORS_PER_LAUNCH = 64;
constexpr int DOTS_PER_BLOCK = 4;

struct Vector {
    void* data;
    i64 single;  // whether the elements are float32

    __device__ __forceinline__ double get(i64 i) const {
        return single ? double(static_cast<const float*>(data)[i]) : static_cast<const double*>(data)[i];
    }

    __device__ __forceinline__ void set(i64 i, double value) const {
        if (single)
            static_cast<float*>(data)[i] = float(value);
        else
            static_cast<double*>(data)[i] = value;
    }
};

struct VectorBatch {
    Vector vector[VECTORS_PER_LAUNCH];
    double weight[VECTORS_PER_LAUNCH];
    i64 count;
};

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
combine(Vector out, VectorBatch batch, i64 size) {
    for (i64 i = grid_thread(); i < size; i += grid_threads()) {
        double sum = 0;
        for (int v = 0; v < batch.count; ++v) sum += batch.weight[v] * batch.vector[v].get(i);
        out.set(i, sum);
    }
}

// partials[first + v][block] = that block's share of x . vector[v]. Each row of the grid takes a
// few vectors, which share their reads of x.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
dots(double* partials, Vector x, VectorBatch batch, i64 first, i64 size) {
    const int start = blockIdx.y * DOTS_PER_BLOCK;
    double sum[DOTS_PER_BLOCK] = {};
    for (i64 i = grid_thread(); i < size; i += grid_threads()) {
        const double value = x.get(i);
#pragma unroll
        for (int v = 0; v < DOTS_PER_BLOCK; ++v)
            if (start + v < batch.count) sum[v] += value * batch.vector[start + v].get(i);
    }
#pragma unroll
    for (int v = 0; v < DOTS_PER_BLOCK; ++v) {
        if (start + v >= batch.count) break;
        const double total = block_sum(sum[v]);
        if (threadIdx.x == 0) partials[(first + start + v) * gridDim.x + blockIdx.x] = total;
    }
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
multiply(Vector out, Vector d, Vector x, i64 accumulate, i64 size) {
    for (i64 i = grid_thread(); i < size; i += grid_threads())
        out.set(i, (accumulate ? out.get(i) : 0.0) + d.get(i) * x.get(i));
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
precondition(Vector out, Vector x, Vector d, double lowest, i64 size) {
    for (i64 i = grid_thread(); i < size; i += grid_threads()) {
        const double divisor = d.get(i);
        out.set(i, x.get(i) / (divisor < lowest ? lowest : divisor));  // a NaN is passed on
    }
}

// What all CUDA kernels share. No system header is used, so NVRTC needs no include path.
#ifndef CTGPU_COMMON_CUH
#define CTGPU_COMMON_CUH

typedef long long i64;
typedef unsigned long long u64;

constexpr int MAX_THREADS = 256;
constexpr int SLOTS_PER_BIND = 256;

__device__ __forceinline__ i64 smaller(i64 a, i64 b) { return a < b ? a : b; }
__device__ __forceinline__ i64 larger(i64 a, i64 b) { return a > b ? a : b; }

__device__ __forceinline__ i64 grid_thread() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ __forceinline__ i64 grid_threads() { return i64(gridDim.x) * blockDim.x; }

// The sum of `value` over a block of at least 16 threads, returned to thread 0. All threads must
// call it. The order of the additions is fixed, so results repeat to the last bit.
__device__ __forceinline__ double block_sum(double value) {
    __shared__ double each[MAX_THREADS];
    __shared__ double some[16];
    each[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < 16) {
        double sum = 0;
        for (unsigned i = threadIdx.x; i < blockDim.x; i += 16) sum += each[i];
        some[threadIdx.x] = sum;
    }
    __syncthreads();
    double total = 0;
    if (threadIdx.x == 0)
        for (int i = 0; i < 16; ++i) total += some[i];
    return total;
}

#endif

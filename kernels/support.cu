// Small kernels that serve the others.
#include "common.cuh"

struct SlotBatch {
    void* address[SLOTS_PER_BIND];
};

// Stores slot addresses where the sorts and products look them up. They travel in the launch's
// arguments, so the update is ordered in the stream and needs neither a copy nor a wait.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
bind_slots(void** slots, SlotBatch batch, i64 first, i64 count) {
    for (i64 i = threadIdx.x; i < count; i += blockDim.x) slots[first + i] = batch.address[i];
}

// sums[b] = the sum of row b of `partials`, with one block to a row.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
sum_rows(double* sums, const double* partials, i64 width) {
    double sum = 0;
    for (i64 i = threadIdx.x; i < width; i += blockDim.x) sum += partials[blockIdx.x * width + i];
    sum = block_sum(sum);
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

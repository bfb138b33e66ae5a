"""Native sources: C++ for the CPU and CUDA C for the GPU."""

"""The CUDA back end. No module here imports CuPy until a back end is started."""

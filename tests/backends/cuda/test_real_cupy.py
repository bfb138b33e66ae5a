"""The back end and the stand-in against the installed CuPy. None of this needs a GPU."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import scipy.linalg

import ctgpu
from ctgpu._backends.cuda import kernels, libraries
from ctgpu._errors import BackendError, MemoryLimitError
from tests.backends.cuda import standin
from tests.backends.cuda.standin import arrays, machine, modules


def parameters(function):
    """The names of the parameters, with "*" and "**" for any number of them."""
    try:
        text = str(inspect.signature(function))
    except (TypeError, ValueError):  # compiled: the signature heads the docstring
        text = function.__doc__.strip().splitlines()[0].replace("\\", "")
    text = text[text.index("(") + 1 :].split(" -> ")[0][:-1]
    while (flat := re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", text)) != text:
        text = flat
    names = []
    for part in filter(None, (re.split("[=:]", part)[0].strip() for part in text.split(","))):
        if part not in ("self", "/", "*"):
            names.append(re.match(r"\*+", part)[0] if part[0] == "*" else part.split()[-1])
    return names


def real_module(name):
    if name == "cupyx.cutensor":
        return libraries.import_cutensor()
    if name in ("cublas", "cusolver"):
        return getattr(import_module("cupy_backends.cuda.libs"), name)
    return import_module(name)


def assert_accepts(real, wanted, name):
    """`wanted` must be the leading parameters of `real`, and what follows "*" its keywords."""
    known, wanted = parameters(real), list(wanted)
    if "*" in wanted:
        assert "**" in known or set(wanted) - {"*"} <= set(known), name
    else:
        assert known[: len(wanted)] == wanted, name


def test_the_array_functions_of_the_standin_are_those_of_cupy(cupy):
    ufuncs = dict.fromkeys(arrays.UFUNCS, arrays.UFUNC_PARAMETERS)
    for name, wanted in (arrays.CREATORS | arrays.FUNCTIONS | ufuncs).items():
        assert_accepts(reduce(getattr, name.split("."), cupy), wanted, name)
    for name, wanted in arrays.METHODS.items():
        assert_accepts(getattr(cupy.ndarray, name), wanted, name)
    public = {name for name in vars(arrays.ndarray) if not re.match("_[a-z]", name)}
    assert public - set(dir(cupy.ndarray)) == set()


def test_everything_else_in_the_standin_is_in_cupy(cupy):
    compared = []

    def compare(fake, real, path):
        for name, member in vars(fake).items():
            if name.startswith("_") or member is arrays.ndarray:
                continue
            twin = getattr(real, name)
            compared.append(name)
            if isinstance(member, ModuleType):
                compare(member, twin, f"{path}.{name}")
            elif name == "errstate":
                assert "linalg" in parameters(twin)
            elif name == "contraction":
                *leading, keyword = parameters(member)
                assert_accepts(twin, leading, name)
                assert keyword in parameters(twin)
            elif name == "RawModule":
                assert set(parameters(member)) <= set(parameters(twin))
                compare(member, twin, name)
            elif inspect.isfunction(member):
                assert_accepts(twin, parameters(member), f"{path}.{name}")
            elif inspect.isclass(member) and member.__module__ == modules.__name__:
                assert_accepts(twin, parameters(member), name)
                vars_ = {k: v for k, v in vars(member).items() if inspect.isfunction(v)}
                compare(type(name, (), vars_), twin, name)
            elif isinstance(member, int):
                assert member == twin, name

    for name, fake in modules.build(machine.Gpu(0, 1)).items():
        compare(fake, real_module(name), name)
    assert {"dgemm", "contraction", "memcpyAsync", "get_limit", "CUBLAS_OP_T"} <= set(compared)
    assert cupy.cuda.Stream.null.ptr == 0


ROOTS = {
    "xp": "cupy",
    "cupy": "cupy",
    "cupyx": "cupyx",
    "runtime": "cupy.cuda.runtime",
    "cublas": "cublas",
    "cusolver": "cusolver",
    "cutensor": "cupyx.cutensor",
    "pathfinder": "cuda.pathfinder",
}


def uses_of_cupy():
    """Each `xp.a.b` and the like in the package, with the keywords of its call, run or not."""
    for path in Path(ctgpu.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            called = isinstance(node, ast.Call)
            chain, link = [], node.func if called else node
            while isinstance(link, ast.Attribute):
                chain, link = [link.attr, *chain], link.value
            chain = [getattr(link, "id", ""), *chain]
            start = next((k for k, name in enumerate(chain[:-1]) if name in ROOTS), None)
            if start is not None:
                keywords = {k.arg for k in node.keywords if k.arg} if called else set()
                yield f"{path.name}:{node.lineno}", chain[start:], keywords


def test_every_name_and_keyword_in_the_package_is_in_cupy(cupy):
    uses = list(uses_of_cupy())
    assert len(uses) > 100
    for where, (root, *names), keywords in uses:
        found = real_module(ROOTS[root])
        for name in names:
            assert hasattr(found, name), f"{where}: no {name}"
            found = getattr(found, name)
        if keywords:
            known = parameters(found)
            assert keywords <= set(known) or "**" in known, f"{where}: {keywords}"


def real_array(cupy, shape):
    memory = cupy.cuda.UnownedMemory(1 << 20, 8 * int(np.prod(shape)), None, device_id=0)
    return cupy.ndarray(shape, np.float64, cupy.cuda.MemoryPointer(memory, 0))


REFUSED = [
    "np.asarray(d)",
    "np.array([d[0, 0]])",
    "memoryview(d)",
    "scipy.linalg.eigh(d)",
    "h[:] = d",
    "h[0, 0] = d[0]",
    "d[:] = h",
    "d[0] = [1.0, 2.0]",
    "d @ h",
    "h @ d",
    "np.copyto(h, d)",
    "[1, 2][d[0, 0]]",
    "range(d[0, 0])",
    "len(d[0, 0])",
    "hash(d)",
    "d.ctypes",
    "d.setflags(write=False)",
    "d.flags.writeable",
    "d.sum(initial=0)",
    "d.max(where=True)",
    "xp.sum([1.0, 2.0])",
    "xp.take(d, d, mode='clip')",
    "xp.block([d])",
]


def assert_refused(statement, xp, d):
    with pytest.raises((TypeError, ValueError, AttributeError)):
        exec(statement, {"np": np, "scipy": scipy, "xp": xp, "d": d, "h": np.ones((2, 2))})


@pytest.mark.parametrize("statement", REFUSED)
def test_the_standin_refuses_what_the_real_array_refuses(cupy, statement):
    assert_refused(statement, cupy, real_array(cupy, (2, 2)))
    with standin.installed():
        assert_refused(statement, import_module("cupy"), arrays.array(np.ones((2, 2))))


@pytest.mark.parametrize(
    "view",
    [
        "d[1, 2]",
        "d[1:3]",
        "d[:, 1::2]",
        "d[::-1]",
        "d.T",
        "d.reshape(-1)[3:9].view(np.float32)[:6]",
        "d.reshape(-1)[:0].view(np.float32)",
        "d.reshape(2, 2, -1).transpose([2, 0, 1])",
    ],
)
def test_views_are_laid_out_alike(cupy, view):
    def facts(d):
        part = eval(view, {"d": d, "np": np})
        assert isinstance(part, type(d))
        offset = part.data.ptr - d.data.ptr
        return part.shape, part.dtype, part.flags.c_contiguous, part.size and (part.strides, offset)

    expected = facts(real_array(cupy, (4, 6)))
    with standin.installed():
        assert facts(arrays.empty((4, 6))) == expected


def test_pinned_memory_is_a_writable_buffer(cupy):
    host = np.zeros(3)
    memory = cupy.cuda.PinnedMemory(0)
    memory.ptr, memory.size = host.ctypes.data, host.nbytes
    try:
        np.frombuffer(cupy.cuda.PinnedMemoryPointer(memory, 0), np.float64, 3)[:] = 7
    finally:
        memory.ptr = 0  # it is not CUDA's to free
    assert list(host) == [7, 7, 7]


def test_the_real_exceptions_are_translated(cupy):
    cublas, runtime = real_module("cublas"), cupy.cuda.runtime
    libraries.import_cutensor()
    cutensor = import_module("cupy_backends.cuda.libs").cutensor
    for error, expected in (
        (cupy.cuda.memory.OutOfMemoryError(1000, 2000, 0), MemoryLimitError),
        (runtime.CUDARuntimeError(2), MemoryLimitError),
        (cublas.CUBLASError(3), MemoryLimitError),
        (runtime.CUDARuntimeError(700), BackendError),
        (cublas.CUBLASError(13), BackendError),
        (cutensor.CuTensorError(15), BackendError),
    ):
        with pytest.raises(expected), libraries.translated():
            raise error
    for status, message in machine.CUDARuntimeError.MESSAGES:
        assert str(runtime.CUDARuntimeError(status)) == message


def test_the_oldest_gpu_of_cuda_13_is_nvrtcs(cupy):
    nvrtc = import_module("cupy_backends.cuda.libs.nvrtc")
    oldest = divmod(min(nvrtc.getSupportedArchs()), 10)
    assert (oldest == libraries._OLDEST_FOR_CUDA_13) == (nvrtc.getVersion()[0] == 13)


@pytest.mark.parametrize(
    "arch", ["90", *(pytest.param(arch, marks=pytest.mark.thorough) for arch in ("80", "100"))]
)
def test_the_kernels_compile_without_spills(cupy, arch):
    nvrtc = import_module("cupy_backends.cuda.libs.nvrtc")
    # CuPy adds the first two of these to every module.
    added = ["-ftz=true", "--device-as-default-execution-space", f"-arch=sm_{arch}"]
    options = [*kernels.OPTIONS, *added, "--ptxas-options=-v"]
    if nvrtc.getVersion() >= (12, 9):
        options.append("--no-cache")  # a cached result comes without the report
    program = nvrtc.createProgram(kernels.source(), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    finally:
        log = nvrtc.getProgramLog(program)
        nvrtc.destroyProgram(program)
        print(log)
    assert "warning" not in log
    assert f"for 'sm_{arch}'" in log
    report = r"properties for (\w+)\n\D*(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+)"
    found = {name: tuple(map(int, sizes)) for name, *sizes in re.findall(report, log)}
    assert found == dict.fromkeys(kernels.NAMES, (0, 0, 0))

"""The device array, and the functions on it. NumPy does the arithmetic."""

import operator
from functools import partial, reduce
from math import prod
from types import SimpleNamespace

import numpy as np

from tests.backends.cuda.standin import machine
from tests.backends.cuda.standin.machine import GUARD, Allocation, Fault


def _table(text):
    """Lines of `name name: parameter parameter`, as a mapping from each name to its parameters."""
    lines = (line.split(":") for line in text.strip().splitlines())
    return {name: tuple(rest.split()) for names, rest in lines for name in names.split()}


# The leading parameters of CuPy's functions; "*" stands for any number of positional ones.
CREATORS = _table("""
    empty zeros ones: shape dtype order
    full: shape fill_value dtype order
    eye: N M k dtype
    identity: n dtype
    arange: start stop step dtype
    linspace: start stop num endpoint
    tri: N M k dtype
    triu_indices tril_indices: n k m
    indices: dimensions dtype
""")
FUNCTIONS = _table("""
    empty_like: prototype dtype order
    zeros_like ones_like: a dtype order
    full_like: a fill_value dtype order
    ascontiguousarray: a dtype
    copy ravel: a order
    copyto: dst src casting
    all any amax amin max min: a axis out keepdims
    sum prod mean: a axis dtype out keepdims
    argmax argmin argsort sort count_nonzero squeeze expand_dims flip: a axis
    cumsum: a axis dtype out
    nonzero flatnonzero argwhere linalg.inv linalg.cholesky: a
    searchsorted: a v side
    take: a indices axis out
    take_along_axis: a indices axis
    where: condition x y
    clip: a a_min a_max out
    concatenate stack: tup axis out
    hstack vstack column_stack: tup
    split: ary indices_or_sections axis
    reshape: a newshape
    transpose: a axes
    swapaxes: a axis1 axis2
    moveaxis: a source destination
    broadcast_to: array shape
    roll: a shift axis
    repeat: a repeats axis
    tile: A reps
    pad: array pad_width mode
    diag: v k
    diagonal trace: a offset axis1 axis2
    fill_diagonal: a val
    tril triu: m k
    dot outer: a b out
    vdot inner kron linalg.solve: a b
    matmul: * out
    tensordot: a b axes
    einsum: * optimize
    allclose isclose: a b rtol atol equal_nan
    array_equal: a1 a2 equal_nan
    ix_ atleast_1d atleast_2d: *
    diff: a n axis
    round: a decimals
    bincount: x weights minlength
    linalg.norm: x ord axis keepdims
    linalg.eigh linalg.eigvalsh: a UPLO
    linalg.svd: a full_matrices compute_uv
    linalg.qr: a mode
""")
METHODS = _table("""
    all any max min: axis out keepdims
    sum prod mean: axis dtype out keepdims
    argmax argmin argsort squeeze: axis
    astype: dtype order casting subok copy
    clip: min max out
    conj nonzero:
    copy flatten ravel: order
    cumsum: axis dtype out
    diagonal trace: offset axis1 axis2
    dot: b out
    fill: value
    repeat: repeats axis
    reshape: * order
    round: decimals
    swapaxes: axis1 axis2
    take: indices axis out
    transpose: *
    view: dtype
""")
UFUNCS = tuple(
    _table("""
    abs absolute add subtract multiply divide true_divide floor_divide remainder mod negative:
    positive power reciprocal sqrt square exp log log10 log2 sign copysign floor ceil rint hypot:
    maximum minimum isfinite isnan isinf equal not_equal less less_equal greater greater_equal:
    logical_and logical_or logical_not logical_xor bitwise_and bitwise_or bitwise_xor invert:
    left_shift right_shift:
""")
)
UFUNC_PARAMETERS = ("*", "out", "casting", "dtype")

_WAIT_FOR_A_SIZE = {"nonzero", "flatnonzero", "argwhere", "bincount"}
_PRODUCTS = {"matmul", "dot", "outer", "take"}
_FOLLOW_CUPY_TF32 = {"matmul", "dot", "vdot", "inner", "outer", "kron", "tensordot", "einsum"}
_KEEP_LAYOUT = {"astype", "copy", "empty", "zeros", "ones", "full"}
_COLUMN_MAJOR = {"linalg.eigh", "einsum"}  # CuPy promises no C order for these
_TAKE_LISTS = {"concatenate", "stack", "hstack", "vstack", "column_stack", "ix_", "einsum"}
_SCALARS = (bool, int, float, np.generic)


class ndarray:
    """An array that, like CuPy's, never turns into a host array unasked."""

    __slots__ = ("_allocation", "_values")
    __hash__ = None
    __array_priority__ = 100

    def __init__(self, values, allocation):
        self._values, self._allocation = values, allocation

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, out=(None,), **keywords):
        if method != "__call__" or ufunc.__name__ not in NAMESPACE:
            return NotImplemented
        return NAMESPACE[ufunc.__name__](*inputs, out=out[0], **keywords)

    def __array_function__(self, function, types, args, keywords):
        name = ".".join([*function.__module__.split(".")[1:], function.__name__])
        return NAMESPACE[name](*args, **keywords) if name in NAMESPACE else NotImplemented

    @property
    def data(self):
        address = self._values.ctypes.data if self._allocation.size else 0
        return SimpleNamespace(ptr=address, device_id=self._allocation.device)

    @property
    def device(self):
        return SimpleNamespace(id=self._allocation.device)

    @property
    def flags(self):
        flags = self._values.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    @property
    def T(self):
        return ndarray(self._values.T, self._allocation)

    def get(self):
        machine.current.counts["downloaded"] += self.nbytes
        machine.current.synchronise()
        return self._values.copy()

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype:
            raise TypeError("Only a NumPy array of the same dtype can be set")
        if arr.shape != self.shape or not self.flags.c_contiguous:
            raise ValueError("Shape mismatch, or an array that is not contiguous")
        machine.current.counts["uploaded"] += self.nbytes
        machine.current.synchronise()
        self._values[...] = arr

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __format__(self, spec):
        return format(self.get(), spec)

    def __repr__(self):
        return f"device {self._values!r}"

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index):
        index, advanced = _index(index)
        if not advanced:
            return ndarray(self._values[index], self._allocation)
        machine.current.launched("take")
        return place(values_of(self)[index])

    def __setitem__(self, index, value):
        index, advanced = _index(index)
        if isinstance(value, ndarray):
            value = values_of(value)
        elif advanced and isinstance(value, np.ndarray):
            value = values_of(array(value))
        elif np.ndim(value):
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        values = values_of(self)
        if np.shares_memory(values if advanced else values[index], value):
            if not advanced and values[index].__array_interface__ == value.__array_interface__:
                return
            raise Fault("the two sides of an assignment overlap")
        machine.current.launched("assign")
        values[index] = value
        if advanced:
            stored = values[index]
            wanted = np.broadcast_to(value, stored.shape).astype(stored.dtype)
            if not np.array_equal(stored, wanted, equal_nan=True):
                raise Fault("different values are assigned to one element")


def values_of(array):
    """The NumPy array behind an operand of a device call."""
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    if array._allocation.device != machine.current.device:
        raise ValueError("The device where the array resides is not the current device")
    return array._values


def allocate(shape, dtype, order="C", buffer=None):
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {dtype}")
    allocation = Allocation(machine.current, prod(shape) * dtype.itemsize, buffer)
    return ndarray(np.ndarray(shape, dtype, allocation.buffer, GUARD, order=order), allocation)


def place(values, order="C"):
    """A result in fresh device memory."""
    result = allocate(np.shape(values), np.asarray(values).dtype, order)
    result._values[...] = values
    return result


def _index(index):
    """An index for NumPy, and whether it holds arrays. CuPy uploads host index arrays itself."""
    parts, advanced = [], False
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, list | tuple | range | np.ndarray):
            part = array(part, dtype=None if np.size(part) else np.int32)
        if isinstance(part, ndarray):
            part, advanced = values_of(part), True
            if part.dtype == bool:
                machine.current.synchronise()
        parts.append(part)
    if not any(part is Ellipsis for part in parts):
        parts.append(Ellipsis)  # an element stays an array
    return tuple(parts), advanced


def _unwrap(value, given):
    """`value` for NumPy. The device arrays in it are added to `given`."""
    if isinstance(value, list | tuple):
        return type(value)(_unwrap(item, given) for item in value)
    if isinstance(value, ndarray | np.ndarray):
        given.append(value)
        return values_of(value)
    return value


def _wrap(result, name, given):
    """NumPy's `result` as one of `given`, a view of one, or a new device array."""
    if result is None:
        return None
    if isinstance(result, list | tuple):
        return tuple(_wrap(item, name, given) for item in result)
    for known in given:
        if result is known._values:
            return known
    for known in given:
        if isinstance(result, np.ndarray) and result.base is known._allocation.buffer:
            return ndarray(result, known._allocation)
    by_columns = name in _KEEP_LAYOUT and np.isfortran(np.asarray(result))
    return place(result, "F" if by_columns or name in _COLUMN_MAJOR else "C")


def _call(name, function, parameters, operands, /, *args, **keywords):
    """Run a NumPy function as CuPy's. Its first `operands` arguments must be on the device."""
    if set(keywords) - set(parameters) or ("*" not in parameters and len(args) > len(parameters)):
        raise TypeError(f"{name}() takes only {parameters}, not {len(args)} and {list(keywords)}")
    given = []
    for value in args[:operands]:
        if not isinstance(value, _SCALARS):
            values_of(value)
    args = _unwrap(args, given)
    keywords = {key: _unwrap(value, given) for key, value in keywords.items()}
    out = keywords.get("out")
    if name in _PRODUCTS and out is not None and any(np.shares_memory(out, a) for a in args):
        raise Fault(f"the output of {name} overlaps an input")
    if name in _FOLLOW_CUPY_TF32 and any(x.dtype == np.float32 for x in given):
        raise Fault(f"with CUPY_TF32=1, CuPy would take this float32 {name} in TF32")
    if name in _WAIT_FOR_A_SIZE:
        machine.current.synchronise()
    with np.errstate(all="ignore"):
        result = function(*args, **keywords)
    viewed = "out" not in keywords and any(
        getattr(result, "base", None) is known._allocation.buffer for known in given
    )
    if not viewed:
        machine.current.launched(name)
    return _wrap(result, name, given)


def array(obj, dtype=None, copy=True, order="K"):
    if isinstance(obj, ndarray):
        return obj.astype(dtype or obj.dtype, order=order, copy=bool(copy))
    if isinstance(obj, list | tuple) and obj and all(isinstance(x, ndarray) for x in obj):
        return place(np.array([values_of(x) for x in obj], dtype))
    values = np.array(obj, dtype, order=order)
    machine.current.counts["uploaded"] += values.nbytes
    return place(values, "F" if np.isfortran(values) else "C")


def asarray(a, dtype=None, order=None):
    return array(a, dtype, False, order or "K")


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def empty(shape, dtype=float, order="C"):
    shape = shape if isinstance(shape, tuple | list) else (shape,)
    return allocate(tuple(map(operator.index, shape)), dtype or float, order)


def empty_like(prototype, dtype=None, order="K"):
    order = order if order in "CF" else "F" if np.isfortran(values_of(prototype)) else "C"
    return empty(prototype.shape, dtype or prototype.dtype, order)


def _function(name, parameters, operands):
    function = reduce(getattr, name.split("."), np)
    return partial(_call, name, function, parameters, operands)


def _operands(name):
    if name in _TAKE_LISTS:
        return 0
    return {"where": 3, "matmul": 2, "dot": 2, "tensordot": 2, "outer": 2}.get(name, 1)


NAMESPACE = {
    **{name: _function(name, parameters, 0) for name, parameters in CREATORS.items()},
    **{name: _function(name, rest, _operands(name)) for name, rest in FUNCTIONS.items()},
    **{name: _function(name, UFUNC_PARAMETERS, 3) for name in UFUNCS},
    **{f.__name__: f for f in (array, asarray, asnumpy, empty, empty_like)},
}


def _add_method(name, parameters):
    def method(self, *args, **keywords):
        function = getattr(np.ndarray, name)
        return _call(name, function, ("self", *parameters), 1, self, *args, **keywords)

    setattr(ndarray, name, method)


def _add_operator(name, function, binary=True):
    call = NAMESPACE[function]
    setattr(ndarray, f"__{name}__", lambda self, *other: call(self, *other))
    if binary:
        setattr(ndarray, f"__r{name}__", lambda self, other: call(other, self))
        if name != "matmul":
            setattr(ndarray, f"__i{name}__", lambda self, other: call(self, other, out=self))


for _name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "strides"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name, _parameters in METHODS.items():
    _add_method(_name, _parameters)
for _name, (_function_name,) in _table("""
    add: add
    sub: subtract
    mul: multiply
    truediv: divide
    floordiv: floor_divide
    mod: remainder
    pow: power
    matmul: matmul
    and: bitwise_and
    or: bitwise_or
    xor: bitwise_xor
    lshift: left_shift
    rshift: right_shift
""").items():
    _add_operator(_name, _function_name)
for _name, (_function_name,) in _table("""
    neg: negative
    pos: positive
    abs: absolute
    invert: invert
    eq: equal
    ne: not_equal
    lt: less
    le: less_equal
    gt: greater
    ge: greater_equal
""").items():
    _add_operator(_name, _function_name, binary=False)

"""A stand-in for CuPy, for the CUDA simulator, that is stricter than the real one.

Its arrays refuse to turn into host arrays or to mix with them, it has only the functions and methods
listed here, and it counts every copy between host and device. `install` puts it under the real back end.
"""

import operator
import sys
import types
from collections import defaultdict

import numpy as np

# Each with the keyword arguments that gpm may pass.
FUNCTIONS = {
    "arange": {"dtype"},
    "argsort": {"kind"},
    "ascontiguousarray": set(),
    "concatenate": set(),
    "count_nonzero": set(),
    "cumsum": {"out"},
    "diff": set(),
    "empty": {"dtype"},
    "flatnonzero": set(),
    "full": {"dtype"},
    "maximum": set(),
    "minimum": set(),
    "ones": {"dtype"},
    "repeat": set(),
    "searchsorted": {"side"},
    "sort": set(),
    "stack": set(),
    "unique": set(),
    "where": set(),
    "zeros": {"dtype"},
    "zeros_like": set(),
}
CREATORS = {"arange", "empty", "full", "ones", "zeros"}
METHODS = ("any", "astype", "copy", "max", "min", "reshape", "sum")
ATTRIBUTES = ("dtype", "itemsize", "nbytes", "ndim", "shape", "size")
OTHERS = (
    "add.at",
    "asarray",
    "cuda.Device.mem_info",
    "cuda.Device.use",
    "cuda.MemoryPool.free_all_blocks",
    "cuda.MemoryPool.free_bytes",
    "cuda.Stream.synchronize",
    "cuda.get_current_stream",
    "cuda.runtime.getDeviceCount",
    "cuda.runtime.getDeviceProperties",
    "get_default_memory_pool",
    "ndarray.get",
    "ndarray.set",
)
DTYPES = {np.dtype(name) for name in ("bool", "uint8", "int16", "uint16", "int32", "int64", "float64")}

copies = []  # the bytes of each copy between host and device
signatures = defaultdict(set)  # by kernel name
widest_grid = [0]


def _raw(value):
    if isinstance(value, DeviceArray):
        return value._array
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(_raw, value))
    return value


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, array):
        self._array = np.asarray(array)
        if self._array.dtype not in DTYPES:
            raise TypeError(f"dtype {self._array.dtype} on the device")

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion of a device array to the host")

    def __array_function__(self, function, *arguments):
        raise TypeError(f"numpy.{function.__name__} of a device array")

    @property
    def __cuda_array_interface__(self):
        """All that mpi4py asks of a device buffer. This one is in host memory, so any MPI can send it."""
        return {**self._array.__array_interface__, "version": 3}

    def __len__(self):
        return len(self._array)

    def __iter__(self):
        if self._array.ndim < 2:
            raise TypeError("a Python loop over a device array")
        return map(DeviceArray, self._array)

    def __getitem__(self, key):
        if isinstance(key, list):
            raise TypeError("a device array was indexed by a list")
        return DeviceArray(self._array[_raw(key)])

    def __setitem__(self, key, value):
        if isinstance(value, list | tuple):
            raise TypeError("a host sequence was assigned to a device array")
        self._array[_raw(key)] = _raw(value)

    def __int__(self):
        return int(self._scalar())

    def __bool__(self):
        return bool(self._scalar())

    def _scalar(self):
        if self._array.ndim:
            raise TypeError("only a 0-d device array is a scalar")
        return self.get()

    def get(self, out=None):
        copies.append(self._array.nbytes)
        if out is None:
            return self._array.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        out[...] = self._array
        return out

    def set(self, host):
        assert type(host) is np.ndarray and (host.shape, host.dtype) == (self.shape, self.dtype)
        assert self._array.flags.c_contiguous
        copies.append(host.nbytes)
        self._array[...] = host


def _lifted(function):
    def lifted(*arguments, **options):
        return DeviceArray(function(*map(_raw, arguments), **{name: _raw(v) for name, v in options.items()}))

    return lifted


for _name in ATTRIBUTES:
    setattr(DeviceArray, _name, property(operator.attrgetter(f"_array.{_name}")))
for _name in (*METHODS, *(f"__{name}__" for name in ("neg", "invert", "eq", "ne", "lt", "le", "gt", "ge"))):
    setattr(DeviceArray, _name, _lifted(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "floordiv", "mod", "and", "or", "xor", "lshift", "rshift"):
    for _form in ("", "r", "i"):
        setattr(DeviceArray, f"__{_form}{_name}__", _lifted(getattr(np.ndarray, f"__{_form}{_name}__")))


def _function(name):
    def function(*arguments, **options):
        assert options.keys() <= FUNCTIONS[name], f"cupy.{name} with {options.keys()}"
        joins = name in ("concatenate", "stack")
        if name not in CREATORS and not all(
            isinstance(a, DeviceArray) for a in (arguments[0] if joins else arguments[:1])
        ):
            raise TypeError(f"cupy.{name} of something that is not a device array")
        result = _lifted(getattr(np, name))(*arguments, **options)
        if name == "empty":  # whatever reads this before writing it gets nonsense
            result._array[...] = 77
        return result

    return function


def _upload(host):
    assert type(host) is np.ndarray
    copies.append(host.nbytes)
    return DeviceArray(host.copy())


def _add_at(target, index, values):
    assert target.dtype.itemsize >= 4
    np.add.at(*_raw((target, index, values)))


def _kernel_argument(value):
    if isinstance(value, tuple):
        items = map(_kernel_argument, value)
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, DeviceArray):
        assert value.ndim and value._array.flags.c_contiguous, "this layout would compile the kernel anew"
    return _raw(value)


def install():
    """Make `--backend cuda` the real CUDA back end, over this module and the simulator, in tiny blocks."""
    from numba.cuda.simulator.kernel import FakeCUDAKernel

    from cuda_kernels import cuda
    from gpm.selftest import signature_of

    space = types.SimpleNamespace
    cupy = space(**{name: _function(name) for name in FUNCTIONS}, asarray=_upload, add=space(at=_add_at))
    cupy.get_default_memory_pool = lambda: space(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    cupy.cuda = space(
        Device=lambda index: space(use=lambda: None, mem_info=(1 << 28, 1 << 28)),
        get_current_stream=lambda: space(synchronize=lambda: None),
        runtime=space(
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda index: {"multiProcessorCount": 2, "name": b"stand-in"},
        ),
    )
    sys.modules.update(cupy=cupy, cupyx=space(empty_pinned=np.empty))
    cuda.CudaBackend.block, cuda.BLOCKS_PER_MULTIPROCESSOR, cuda.WORKERS_PER_MULTIPROCESSOR = 2, 1, 2
    simulated = cuda.SimulatedBackend

    def strict_backend(threads):
        simulated(threads)  # for its warning filter
        return cuda.CudaBackend(threads, 0)

    cuda.SimulatedBackend = strict_backend
    simulate = FakeCUDAKernel.__call__

    def launch(kernel, items, arguments):
        signatures[kernel.fn.__name__.rpartition("_")[0]].add(signature_of(arguments))
        widest_grid[0] = max(widest_grid[0], kernel.grid_dim[0])
        simulate(kernel, items, _kernel_argument(arguments))

    FakeCUDAKernel.__call__ = launch

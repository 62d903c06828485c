"""An emulated GPU, on which the real CuPy and Numba-CUDA run their compiled kernels.

`scripts/emulate.sh COMMAND...` runs a command on it, and docs/gpu.md says what it covers.

    build.py      compiles native/ into a stand-in for the driver, libcuda.so.1
    hooks.py      points CuPy and Numba-CUDA at that library as they are imported
    driver.py     answers the calls of the driver and the runtime
    machine.py    the devices, their memory and their streams
    ptx.py        reads a kernel; instructions.py, layout.py and decode.py turn it into a program
    native/       runs a program, 32 lanes at a time; library.py loads it
    counters.py   what the kernels did, and a model of how long that would take
"""

// Exports every function of the driver and the runtime. Each hands its name and arguments to driver.py.
#include "program.h"

extern "C" {
int (*emulator_callback)(const char* name, const u64* arguments);
}

// Integers and pointers all travel alike on x86-64, and reading more arguments than were passed is harmless.
#define ENTRY(symbol, name)                                                                         \
    extern "C" int symbol(u64 a, u64 b, u64 c, u64 d, u64 e, u64 f, u64 g, u64 h, u64 i, u64 j, u64 k) { \
        const u64 arguments[] = {a, b, c, d, e, f, g, h, i, j, k};                                  \
        return emulator_callback ? emulator_callback(#name, arguments) : 0;                         \
    }
#define DRIVER(name) ENTRY(name, name)
#define RUNTIME(name) ENTRY(emulator_##name, name)

#include "entries.inc"  // written by build.py

extern "C" const char* emulator_error_text(int error) {
    switch (error) {
        case 2: return "out of memory";
        case 100: return "no CUDA-capable device is detected";
        case 700: return "an illegal memory access was encountered";
        default: return "an error of the emulated GPU";
    }
}

// Registers hold 64 bits, of which an instruction reads as many as its type has.
#pragma once
#include <cstring>

#include "program.h"

inline u64 zero_extended(u64 value, int bits) { return value << (64 - bits) >> (64 - bits); }

inline i64 sign_extended(u64 value, int bits) { return i64(value << (64 - bits)) >> (64 - bits); }

inline u64 extended(u64 value, int bits, bool is_signed) {
    return is_signed ? u64(sign_extended(value, bits)) : zero_extended(value, bits);
}

inline double to_float(u64 value, int bits) {
    float narrow;
    double wide;
    memcpy(&narrow, &value, sizeof narrow);
    memcpy(&wide, &value, sizeof wide);
    return bits == 32 ? narrow : wide;
}

inline u64 from_float(double wide, int bits) {
    u64 value = 0;
    float narrow = wide;
    if (bits == 32) memcpy(&value, &narrow, sizeof narrow);
    else memcpy(&value, &wide, sizeof wide);
    return value;
}

constexpr u32 ALL_LANES = ~0u;

// A whole warp takes a plain loop, which the compiler turns into vector instructions.
template <class Work>
inline __attribute__((always_inline)) void each_lane(u32 lanes, Work work) {
    if (lanes == ALL_LANES) {
#pragma GCC ivdep
        for (int lane = 0; lane < LANES; lane++) work(lane);
    } else {
        for (; lanes; lanes &= lanes - 1) work(__builtin_ctz(lanes));
    }
}

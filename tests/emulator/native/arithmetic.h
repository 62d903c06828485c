// The instructions that each lane carries out on its own registers.
#pragma once
#include <algorithm>
#include <cmath>

#include "values.h"

struct Operands {
    u64* out;
    const u64 *a, *b, *c, *d;
};

inline u64 high_product(u64 x, u64 y, int bits, bool is_signed) {
    if (is_signed) return __int128(i64(x)) * i64(y) >> bits;
    return (unsigned __int128)x * y >> bits;
}

inline u64 quotient(u64 x, u64 y, bool is_signed) {
    if (y == 0) return ~0ull;
    if (!is_signed) return x / y;
    return i64(y) == -1 ? -x : i64(x) / i64(y);
}

inline u64 reversed_bits(u64 value, int bits) {
    u64 reversed = 0;
    for (int bit = 0; bit < bits; bit++) reversed |= (value >> bit & 1) << (bits - 1 - bit);
    return reversed;
}

inline u64 highest_bit(u64 value, int bits, bool is_signed, bool as_shift) {
    if (is_signed && i64(value) < 0) value = ~value;
    if (value == 0) return ~0ull;
    int place = 63 - __builtin_clzll(value);
    return as_shift ? bits - 1 - place : place;
}

inline u64 field_of(u64 value, int start, int length, int bits, bool is_signed) {
    length = std::min(length, bits - start);
    return length <= 0 ? 0 : extended(value >> start, length, is_signed);
}

inline u64 with_field(u64 field, u64 value, int start, int length) {
    if (start > 63 || length == 0) return value;
    u64 mask = zero_extended(~0ull, std::min(length, 64)) << start;
    return (value & ~mask) | (field << start & mask);
}

inline u64 permuted_bytes(u64 bytes, u64 selectors) {
    u64 result = 0;
    for (int place = 0; place < 4; place++) {
        int selector = selectors >> 4 * place & 15;
        u64 byte = bytes >> 8 * (selector & 7) & 255;
        if (selector & 8) byte = byte & 128 ? 255 : 0;
        result |= byte << 8 * place;
    }
    return result;
}

inline u64 funnel_shifted(u64 both, u64 distance, bool left, bool clamped) {
    distance = clamped ? std::min<u64>(zero_extended(distance, 32), 32) : distance & 31;
    return left ? both << distance >> 32 : both >> distance;
}

// The instruction's type is the source's; `mode` and `variant` are the result's bits and kind.
constexpr int FLUSHES = 0x100;  // beside a conversion's rounding: subnormal floats of 32 bits count as 0

inline double flushed(double number) {
    return std::fpclassify(float(number)) == FP_SUBNORMAL ? std::copysign(0.0, number) : number;
}

inline u64 converted(const Instruction& instruction, u64 value) {
    const int bits = instruction.bits;
    if (instruction.kind != FLOAT) value = extended(value, bits, instruction.kind == SIGNED);
    if (instruction.kind != FLOAT && instruction.variant != FLOAT)
        return extended(value, instruction.mode, instruction.variant == SIGNED);
    double number = double(value);
    if (instruction.kind == FLOAT) number = to_float(value, bits);
    if (instruction.kind == SIGNED) number = double(i64(value));
    if (instruction.immediate & FLUSHES) number = flushed(number);
    switch (instruction.immediate & ~FLUSHES) {
        case ROUND_RZI: number = std::trunc(number); break;
        case ROUND_RMI: number = std::floor(number); break;
        case ROUND_RPI: number = std::ceil(number); break;
        case ROUND_RNI: number = std::rint(number); break;
    }
    if (instruction.variant == FLOAT) return from_float(number, instruction.mode);
    return instruction.variant == SIGNED ? u64(i64(number)) : u64(number);
}

inline int float_outcome(double x, double y) {
    if (x == y) return EQUAL;
    if (x < y) return LESS;
    return x > y ? GREATER : UNORDERED;
}

inline void compute(const Instruction& instruction, Operands operands, u32 lanes) {
    const auto [out, a, b, c, d] = operands;
    const int bits = instruction.bits, mode = instruction.mode;
    const bool is_signed = instruction.kind == SIGNED;
    const u64 sign = u64(1) << (bits - 1), flip = is_signed ? sign : 0;
    auto whole = [=](u64 value) { return (zero_extended(value, bits) ^ flip) - flip; };
    auto ordered = [=](u64 value) { return zero_extended(value, bits) ^ flip; };  // compares as unsigned
    auto real = [=](u64 value) { return to_float(value, bits); };
    auto distance = [](u64 value) { return zero_extended(value, 32); };

#define RESULT(value) each_lane(lanes, [=, out = out, a = a, b = b, c = c, d = d](int l) { out[l] = (value); }); break
    switch (instruction.operation) {
        case MOV: RESULT(a[l]);
        case SELP: RESULT(c[l] & 1 ? a[l] : b[l]);
        case CVT: RESULT(converted(instruction, a[l]));
        case SETP:
            if (instruction.kind == FLOAT) { RESULT((mode & float_outcome(real(a[l]), real(b[l]))) != 0); }
            RESULT(u64(mode) >> (u64(ordered(a[l]) >= ordered(b[l])) + u64(ordered(a[l]) > ordered(b[l]))) & 1);

        case ADD: RESULT(a[l] + b[l]);
        case SUB: RESULT(a[l] - b[l]);
        case MUL_LO: RESULT(a[l] * b[l]);
        case MUL_HI: RESULT(high_product(whole(a[l]), whole(b[l]), bits, is_signed));
        case MUL_WIDE: RESULT(whole(a[l]) * whole(b[l]));
        case MAD_LO: RESULT(a[l] * b[l] + c[l]);
        case MAD_WIDE: RESULT(whole(a[l]) * whole(b[l]) + c[l]);
        case DIV: RESULT(quotient(whole(a[l]), whole(b[l]), is_signed));
        case REM: RESULT(a[l] - quotient(whole(a[l]), whole(b[l]), is_signed) * b[l]);
        case MIN: RESULT(ordered(a[l]) < ordered(b[l]) ? a[l] : b[l]);
        case MAX: RESULT(ordered(a[l]) > ordered(b[l]) ? a[l] : b[l]);
        case NEG: RESULT(-a[l]);
        case ABS: RESULT(a[l] & sign ? -a[l] : a[l]);

        case AND: RESULT(a[l] & b[l]);
        case OR: RESULT(a[l] | b[l]);
        case XOR: RESULT(a[l] ^ b[l]);
        case NOT: RESULT(~a[l]);
        case SHL: RESULT(distance(b[l]) >= u64(bits) ? 0 : a[l] << distance(b[l]));
        case SHR:
            if (is_signed) { RESULT(sign_extended(a[l], bits) >> std::min<u64>(distance(b[l]), 63)); }
            RESULT(distance(b[l]) >= u64(bits) ? 0 : zero_extended(a[l], bits) >> distance(b[l]));
        case SHF: RESULT(funnel_shifted(b[l] << 32 | zero_extended(a[l], 32), c[l], mode, instruction.variant));
        case POPC: RESULT(__builtin_popcountll(zero_extended(a[l], bits)));
        case CLZ: RESULT(bits - 1 - highest_bit(zero_extended(a[l], bits), bits, false, false));
        case BREV: RESULT(reversed_bits(a[l], bits));
        case BFIND: RESULT(highest_bit(whole(a[l]), bits, is_signed, mode));
        case BFE: RESULT(field_of(a[l], b[l] & 255, c[l] & 255, bits, is_signed));
        case BFI: RESULT(with_field(a[l], b[l], c[l] & 255, d[l] & 255));
        case PRMT: RESULT(permuted_bytes(b[l] << 32 | zero_extended(a[l], 32), c[l]));

        case FLOAT_ADD: RESULT(from_float(real(a[l]) + real(b[l]), bits));
        case FLOAT_SUB: RESULT(from_float(real(a[l]) - real(b[l]), bits));
        case FLOAT_MUL: RESULT(from_float(real(a[l]) * real(b[l]), bits));
        case FLOAT_DIV: RESULT(from_float(real(a[l]) / real(b[l]), bits));
        case FLOAT_FMA: RESULT(from_float(std::fma(real(a[l]), real(b[l]), real(c[l])), bits));
        case FLOAT_MIN: RESULT(from_float(std::fmin(real(a[l]), real(b[l])), bits));
        case FLOAT_MAX: RESULT(from_float(std::fmax(real(a[l]), real(b[l])), bits));
        case FLOAT_NEG: RESULT(a[l] ^ sign);
        case FLOAT_ABS: RESULT(a[l] & ~sign);
    }
#undef RESULT
}

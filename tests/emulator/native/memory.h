// Loads, stores and atomics. Device memory is host memory, so every access is checked against the allocations.
#pragma once
#include <map>

#include "values.h"

constexpr int SECTOR_SHIFT = 5;
constexpr i64 EVERY_DEVICE = -1;

struct Region {
    u64 start = 0, stop = 0;
    i64 device = EVERY_DEVICE;

    bool holds(u64 address, int bytes) const { return address >= start && address + bytes <= stop; }
};

inline std::map<u64, Region> allocations;

inline Region allocation_at(u64 address) {
    auto after = allocations.upper_bound(address);
    return after == allocations.begin() ? Region{} : std::prev(after)->second;
}

inline u64 read_value(u64 address, int bytes) {
    switch (bytes) {
        case 1: return *(const u8*)address;
        case 2: return *(const uint16_t*)address;
        case 4: return *(const u32*)address;
        default: return *(const u64*)address;
    }
}

inline void write_value(u64 address, int bytes, u64 value) {
    switch (bytes) {
        case 1: *(u8*)address = value; break;
        case 2: *(uint16_t*)address = value; break;
        case 4: *(u32*)address = value; break;
        default: *(u64*)address = value;
    }
}

inline u64 updated(const Instruction& instruction, u64 old, u64 operand, u64 replacement) {
    const int bits = instruction.bits;
    const bool is_signed = instruction.kind == SIGNED;
    operand = extended(operand, bits, is_signed);
    const bool smaller = is_signed ? i64(old) < i64(operand) : old < operand;
    switch (instruction.variant) {
        case UPDATE_ADD:
            if (instruction.kind != FLOAT) return old + operand;
            return from_float(to_float(old, bits) + to_float(operand, bits), bits);
        case UPDATE_OR: return old | operand;
        case UPDATE_AND: return old & operand;
        case UPDATE_XOR: return old ^ operand;
        case UPDATE_CAS: return old == operand ? replacement : old;
        case UPDATE_MIN: return smaller ? old : operand;
        case UPDATE_MAX: return smaller ? operand : old;
        default: return operand;
    }
}

// The different 32-byte sectors of global memory that one instruction of a warp touches.
struct Sectors {
    u64 seen[LANES];
    int count = 0;

    void add(u64 address) {
        const u64 sector = address >> SECTOR_SHIFT;
        for (int index = count - 1; index >= 0; index--)
            if (seen[index] == sector) return;
        seen[count++] = sector;
    }
};

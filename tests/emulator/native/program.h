// A decoded kernel and its launch, as the Python side hands them over. decode.py reads the enums below.
#pragma once
#include <cstdint>

using u8 = uint8_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;

constexpr int LANES = 32;

enum Operation {
    MOV, SELP, SETP, CVT, TO_GENERIC, FROM_GENERIC,
    ADD, SUB, MUL_LO, MUL_HI, MUL_WIDE, MAD_LO, MAD_WIDE, DIV, REM, MIN, MAX, NEG, ABS,
    AND, OR, XOR, NOT, SHL, SHR, SHF, POPC, CLZ, BREV, BFIND, BFE, BFI, PRMT,
    FLOAT_ADD, FLOAT_SUB, FLOAT_MUL, FLOAT_DIV, FLOAT_FMA, FLOAT_NEG, FLOAT_ABS, FLOAT_MIN, FLOAT_MAX,
    LOAD, STORE, ATOMIC, SHUFFLE, VOTE, ACTIVE_MASK, SYNC_WARP, SYNC_BLOCK, BRANCH, EXIT, TRAP, NOTHING
};
enum Kind { UNSIGNED, SIGNED, FLOAT };
enum Space { GENERIC, GLOBAL, SHARED, LOCAL, PARAM };
enum Update { UPDATE_ADD, UPDATE_OR, UPDATE_AND, UPDATE_XOR, UPDATE_EXCH, UPDATE_CAS, UPDATE_MIN, UPDATE_MAX };
enum Shuffle { SHUFFLE_UP, SHUFFLE_DOWN, SHUFFLE_BFLY, SHUFFLE_IDX };
enum Vote { VOTE_BALLOT, VOTE_ANY, VOTE_ALL };
enum Rounding { ROUND_NONE, ROUND_RZI, ROUND_RMI, ROUND_RPI, ROUND_RNI };
enum Fault { NO_FAULT, BAD_ADDRESS, MISALIGNED, OTHER_DEVICE, TRAPPED, DEADLOCK };

// A comparison holds if its mask has the bit of the outcome.
enum Outcome { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };

// The first registers of every lane: %tid, %ntid, %ctaid and %nctaid by axis, and then these.
constexpr int LANE_REGISTER = 12, WARP_REGISTER = 13, DYNAMIC_SHARED_REGISTER = 14;

// An operand is a register, or if negative the complement of a constant's index.
struct Instruction {
    i64 operation, bits, kind;
    i64 mode, variant;  // what they mean depends on the operation; see decode.py
    i64 guard, negated;  // the predicate register, or -1
    i64 out, a, b, c, d, second_out;
    i64 immediate;  // a branch's target, or an address's offset
    i64 counted;    // 0 for those that a compiler to machine code would fold away
};

struct Launch {
    const Instruction* code;
    const u64* constants;  // each repeated for all lanes
    u8* parameters;
    i64 parameter_bytes, registers, static_shared_bytes, dynamic_shared_bytes, local_bytes;
    i64 grid[3], block[3];
    i64 device;
    i64 drift;  // whether the lanes of a warp run apart between synchronisations
};

struct Report {
    i64 warp_instructions, lane_instructions, requests, sectors;
    i64 longest_instructions, longest_waits;  // of the longest warp; it waits for each load and atomic
    i64 half_busy;  // for how many of those instructions half of an H100's workers are still at work
    i64 fault, fault_at, fault_address;
};

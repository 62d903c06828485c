// One warp. Its lanes each have a program counter, and those at the lowest one run together. As layout.py puts
// a loop's end after its body, lanes that branch apart meet again.
#pragma once
#include "arithmetic.h"
#include "memory.h"

inline u64 random_bits() {
    static u64 state = 0x2545F4914F6CDD1D;
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return state;
}

class Warp {
  public:
    u32 live = 0;
    u32 at_barrier = 0;  // lanes that wait for the rest of the block
    i64 instructions = 0, waits = 0;

    Warp(const Launch& launch, Report& report, u64* registers, Region shared, u64 local)
        : launch(launch), report(report), registers(registers), shared(shared), local(local) {}

    // Run about so many instructions, or until every lane has ended or is at the barrier.
    void run(i64 quantum) {
        while (quantum > 0 && (live & ~at_barrier) && !report.fault) {
            u32 ready = live & ~at_barrier & ~parked & ~held;
            if (ready) quantum = run_together(ready, quantum);
            else if (held) held = 0;
            else if (!unpark()) fail(DEADLOCK, counters[__builtin_ctz(parked)], 0);
        }
    }

  private:
    const Launch& launch;
    Report& report;
    u64* registers;
    Region shared;
    u64 local;
    Region recent;  // the allocation that was used last
    int counters[LANES] = {};
    u32 parked = 0;  // lanes that wait for others at a shuffle, a vote or a sync
    u32 held = 0;    // with `drift`: lanes that stay behind until the others must wait for them

    u64* operand(i64 index) const {
        return index >= 0 ? registers + index * LANES : const_cast<u64*>(launch.constants) + ~index * LANES;
    }

    void fail(Fault fault, int at, u64 address) {
        report.fault = fault;
        report.fault_at = at;
        report.fault_address = address;
    }

    u32 lanes_at(u32 lanes, int at) const {
        u32 found = 0;
        for (int lane = 0; lane < LANES; lane++) found |= u32(counters[lane] == at) << lane;
        return found & lanes;
    }

    int lowest_counter(u32 lanes) const {
        int lowest = INT32_MAX;
        for (; lanes; lanes &= lanes - 1) lowest = std::min(lowest, counters[__builtin_ctz(lanes)]);
        return lowest;
    }

    void move(u32 lanes, int to) {
        each_lane(lanes, [&](int lane) { counters[lane] = to; });
    }

    u32 lanes_where(const u64* predicate, bool negated) const {
        u32 found = 0;
        for (int lane = 0; lane < LANES; lane++) found |= u32(predicate[lane] & 1) << lane;
        return negated ? ~found : found;
    }

    // The lanes that a shuffle, vote or sync names, as seen by one that has reached it.
    u32 members(const Instruction& instruction, u32 arrived) const {
        return operand(instruction.d)[__builtin_ctz(arrived)] & live;
    }

    // Let parked lanes go on, if all that they wait for have arrived or ended.
    bool unpark() {
        for (u32 left = parked; left;) {
            const int at = lowest_counter(left);
            const u32 arrived = lanes_at(left, at);
            if (!(members(launch.code[at], arrived) & ~arrived)) {
                parked &= ~arrived;
                return true;
            }
            left &= ~arrived;
        }
        return false;
    }

    // Run the lanes at the lowest counter until they part, stop, or catch up with others.
    i64 run_together(u32 ready, i64 quantum) {
        int at = lowest_counter(ready);
        const u32 group = lanes_at(ready, at);
        const int others = lowest_counter(ready & ~group), size = __builtin_popcount(group);
        for (; at < others && quantum > 0 && !report.fault; quantum--) {
            const Instruction& instruction = launch.code[at];
            u32 active = group;
            if (instruction.guard >= 0) active &= lanes_where(operand(instruction.guard), instruction.negated);
            const i64 operation = instruction.operation;
            const bool collective = operation == SHUFFLE || operation == VOTE || operation == SYNC_WARP;
            if (collective && active && (members(instruction, active) & ~active)) {
                parked |= active;
                return part(group, active, at, at, quantum);
            }
            instructions += instruction.counted;
            report.lane_instructions += instruction.counted * size;
            if (!active) {
                at++;
            } else if (operation == BRANCH) {
                if (active != group) return part(group, active, at, instruction.immediate, quantum);
                at = instruction.immediate;
            } else if (operation == EXIT || operation == SYNC_BLOCK) {
                if (operation == EXIT) live &= ~active;
                else at_barrier |= active;
                return part(group, active, at, at + 1, quantum);
            } else {
                execute(instruction, active, at++);
                if (collective && launch.drift) {
                    held = random_bits() & live;
                    break;
                }
            }
        }
        move(group, at);
        return quantum;
    }

    i64 part(u32 group, u32 leaving, int at, int target, i64 quantum) {
        move(group & ~leaving, at + 1);
        move(leaving, target);
        return quantum - 1;
    }

    void execute(const Instruction& instruction, u32 active, int at) {
        const Operands operands{operand(instruction.out), operand(instruction.a), operand(instruction.b),
                                operand(instruction.c), operand(instruction.d)};
        switch (instruction.operation) {
            case LOAD: case STORE: case ATOMIC: return access(instruction, operands, active, at);
            case SHUFFLE: return shuffle(instruction, operands, active);
            case VOTE: return vote(instruction, operands, active);
            case ACTIVE_MASK: return each_lane(active, [&](int lane) { operands.out[lane] = active; });
            case TO_GENERIC: case FROM_GENERIC:
                return each_lane(active, [&](int lane) {
                    const u64 start = window(instruction.mode, lane).start;
                    operands.out[lane] = operands.a[lane] + (instruction.operation == TO_GENERIC ? start : -start);
                });
            case TRAP: return fail(TRAPPED, at, 0);
            case SYNC_WARP: case NOTHING: return;
            default: return compute(instruction, operands, active);
        }
    }

    // Where a lane's shared, local or parameter space lies among the host's addresses.
    Region window(i64 space, int lane) const {
        const u64 own = local + lane * launch.local_bytes, parameters = u64(launch.parameters);
        switch (space) {
            case SHARED: return shared;
            case LOCAL: return {own, own + launch.local_bytes};
            case PARAM: return {parameters, parameters + launch.parameter_bytes};
            default: return {};
        }
    }

    // The host's address for a lane's, or 0 after a fault.
    u64 resolve(const Instruction& instruction, u64 address, int lane, int at, Sectors& sectors) {
        const int bytes = instruction.bits / 8;
        const i64 space = instruction.mode;
        Fault fault = NO_FAULT;
        if (space != GENERIC && space != GLOBAL) {
            const Region region = window(space, lane);
            address = region.start + (space == SHARED ? zero_extended(address, 32) : address);
            if (!region.holds(address, bytes)) fault = BAD_ADDRESS;
        } else if (space == GLOBAL || !in_a_window(address, bytes, lane)) {
            if (!recent.holds(address, bytes)) recent = allocation_at(address);
            if (!recent.holds(address, bytes)) fault = BAD_ADDRESS;
            else if (recent.device != launch.device && recent.device != EVERY_DEVICE) fault = OTHER_DEVICE;
            sectors.add(address);
        }
        if (address & (bytes - 1)) fault = MISALIGNED;
        if (fault) fail(fault, at, address);
        return fault ? 0 : address;
    }

    bool in_a_window(u64 address, int bytes, int lane) const {
        for (Space space : {SHARED, LOCAL, PARAM})
            if (window(space, lane).holds(address, bytes)) return true;
        return false;
    }

    void access(const Instruction& instruction, Operands operands, u32 active, int at) {
        const int bytes = instruction.bits / 8;
        const bool at_once = instruction.operation != ATOMIC && instruction.mode != LOCAL &&
                             all_equal(operands.a, active);
        Sectors sectors;
        for (u32 left = active; left; left &= left - 1) {
            const int lane = __builtin_ctz(left);
            const u64 address = resolve(instruction, operands.a[lane] + instruction.immediate, lane, at, sectors);
            if (!address) return;
            if (instruction.operation == STORE) {
                write_value(address, bytes, operands.b[lane]);
            } else {
                const u64 old = extended(read_value(address, bytes), instruction.bits, instruction.kind == SIGNED);
                if (instruction.operation == ATOMIC)
                    write_value(address, bytes, updated(instruction, old, operands.b[lane], operands.c[lane]));
                if (at_once) each_lane(active, [&](int other) { operands.out[other] = old; });
                else operands.out[lane] = old;
            }
            if (at_once) break;
        }
        report.requests += sectors.count > 0;
        report.sectors += sectors.count;
        waits += sectors.count > 0 && instruction.operation != STORE;
    }

    static bool all_equal(const u64* values, u32 lanes) {
        const u64 first = values[__builtin_ctz(lanes)];
        u64 differences = 0;
        each_lane(lanes, [&](int lane) { differences |= values[lane] ^ first; });
        return differences == 0;
    }

    void shuffle(const Instruction& instruction, Operands operands, u32 active) {
        u64 values[LANES], in_range[LANES];
        each_lane(active, [&](int lane) {
            const int distance = operands.b[lane] & 31, segment = operands.c[lane] >> 8 & 31;
            const int limit = (lane & segment) | (operands.c[lane] & 31 & ~segment);
            int source = (lane & segment) | (distance & ~segment);
            if (instruction.mode == SHUFFLE_UP) source = lane - distance;
            if (instruction.mode == SHUFFLE_DOWN) source = lane + distance;
            if (instruction.mode == SHUFFLE_BFLY) source = lane ^ distance;
            in_range[lane] = instruction.mode == SHUFFLE_UP ? source >= limit : source <= limit;
            values[lane] = operands.a[in_range[lane] ? source : lane];
        });
        u64* second_out = operand(instruction.second_out);
        each_lane(active, [&](int lane) { second_out[lane] = in_range[lane]; });
        each_lane(active, [&](int lane) { operands.out[lane] = values[lane]; });
    }

    void vote(const Instruction& instruction, Operands operands, u32 active) {
        const u32 ballot = lanes_where(operands.a, instruction.variant) & active;
        u64 result = ballot;
        if (instruction.mode == VOTE_ANY) result = ballot != 0;
        if (instruction.mode == VOTE_ALL) result = ballot == active;
        each_lane(active, [&](int lane) { operands.out[lane] = result; });
    }
};

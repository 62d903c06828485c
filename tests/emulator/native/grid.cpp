// Runs a launch: as many blocks at a time as an H100 holds, with their warps interleaved at random.
#include <sys/mman.h>

#include <vector>

#include "warp.h"

constexpr i64 RESIDENT_WARPS = 132 * 64;
constexpr size_t HALF_THE_WORKERS = 132 * 16 / 2;
constexpr i64 LONGEST_QUANTUM = 1024;
constexpr u64 ARENA_BYTES = u64(1) << 36;  // of addresses; only the pages that are touched cost memory
constexpr int GARBAGE = 0x77;

// Registers, shared memory and local memory for the blocks that are resident.
class Arena {
    u8* top = start();

    static u8* start() {
        constexpr int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        static void* pages = mmap(nullptr, ARENA_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
        return (u8*)pages;
    }

  public:
    u8* take(i64 bytes) {
        u8* taken = top;
        top += (bytes + 255) / 256 * 256;
        return taken;
    }
};

static void set_axes(u64* registers, int lane, i64 index, const i64* sizes) {
    for (int axis = 0; axis < 3; axis++) {
        registers[axis * LANES + lane] = index % sizes[axis];
        registers[(3 + axis) * LANES + lane] = sizes[axis];
        index /= sizes[axis];
    }
}

static void add_block(const Launch& launch, Report& report, i64 block, Arena& arena, std::vector<Warp>& warps) {
    const i64 threads = launch.block[0] * launch.block[1] * launch.block[2];
    const i64 shared_bytes = launch.static_shared_bytes + launch.dynamic_shared_bytes;
    const u64 shared = u64(memset(arena.take(shared_bytes), GARBAGE, shared_bytes));
    for (i64 first = 0; first < threads; first += LANES) {
        u64* registers = (u64*)arena.take(launch.registers * LANES * sizeof(u64));
        const u64 local = u64(arena.take(launch.local_bytes * LANES));
        Warp& warp = warps.emplace_back(launch, report, registers, Region{shared, shared + shared_bytes}, local);
        for (int lane = 0; lane < LANES && first + lane < threads; lane++) {
            warp.live |= 1u << lane;
            set_axes(registers, lane, first + lane, launch.block);
            set_axes(registers + 6 * LANES, lane, block, launch.grid);
            registers[LANE_REGISTER * LANES + lane] = lane;
            registers[WARP_REGISTER * LANES + lane] = first / LANES;
            registers[DYNAMIC_SHARED_REGISTER * LANES + lane] = launch.dynamic_shared_bytes;
        }
    }
}

static void open_barrier_if_complete(Warp* block, i64 warps) {
    if (std::all_of(block, block + warps, [](const Warp& warp) { return warp.live == warp.at_barrier; }))
        std::for_each(block, block + warps, [](Warp& warp) { warp.at_barrier = 0; });
}

static void run_resident(std::vector<Warp>& warps, i64 warps_per_block, Report& report, std::vector<i64>& lengths) {
    std::vector<i64> unfinished(warps.size());
    for (size_t index = 0; index < warps.size(); index++) unfinished[index] = index;
    while (!unfinished.empty() && !report.fault) {
        i64& chosen = unfinished[(random_bits() >> 16) % unfinished.size()];
        Warp& warp = warps[chosen];
        if (warp.at_barrier)
            open_barrier_if_complete(&warps[chosen - chosen % warps_per_block], warps_per_block);
        warp.run(1 + random_bits() % LONGEST_QUANTUM);
        if (warp.live) continue;
        report.warp_instructions += warp.instructions;
        lengths.push_back(warp.instructions);
        if (warp.instructions > report.longest_instructions) {
            report.longest_instructions = warp.instructions;
            report.longest_waits = warp.waits;
        }
        chosen = unfinished.back();
        unfinished.pop_back();
    }
}

extern "C" void emulator_run(const Launch* launch, Report* report) {
    const i64 blocks = launch->grid[0] * launch->grid[1] * launch->grid[2];
    const i64 warps_per_block = (launch->block[0] * launch->block[1] * launch->block[2] + LANES - 1) / LANES;
    const i64 resident = RESIDENT_WARPS / warps_per_block;
    std::vector<i64> lengths;
    for (i64 first = 0; first < blocks && !report->fault; first += resident) {
        Arena arena;
        std::vector<Warp> warps;
        for (i64 block = first; block < std::min(blocks, first + resident); block++)
            add_block(*launch, *report, block, arena, warps);
        run_resident(warps, warps_per_block, *report, lengths);
    }
    if (lengths.size() < HALF_THE_WORKERS) return;
    const auto middle = lengths.end() - HALF_THE_WORKERS;
    std::nth_element(lengths.begin(), middle, lengths.end());
    report->half_busy = *middle;
}

extern "C" u64 emulator_allocate(u64 bytes, i64 device) {
    void* memory = aligned_alloc(512, (bytes + 511) / 512 * 512);
    if (!memory) return 0;
    const u64 start = u64(memset(memory, GARBAGE, bytes));
    allocations[start] = {start, start + bytes, device};
    return start;
}

extern "C" void emulator_free(u64 start) {
    allocations.erase(start);
    free((void*)start);
}

// The device that an address belongs to, or EVERY_DEVICE for the host's memory.
extern "C" i64 emulator_device_of(u64 address) {
    const Region region = allocation_at(address);
    return region.holds(address, 1) ? region.device : EVERY_DEVICE;
}

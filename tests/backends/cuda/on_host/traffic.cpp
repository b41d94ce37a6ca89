// Counts the 32-byte sectors of the tables that each warp touches, and its conflicts in the banks of shared memory.
//
// shim.cpp is compiled with -fsanitize=thread, which makes the compiler call __tsan_read8 and its kin before every
// access. This file supplies those functions in place of the sanitizer, so the addresses are the kernels' own. Between
// two barriers, the i-th reads of a warp's threads are one request, and so are their i-th writes.
#include <algorithm>
#include <cstdint>
#include <vector>

using std::uint64_t, std::uintptr_t;

constexpr int MOST_THREADS = 256, WARP = 32, SECTOR_BYTES = 32, ALL_BANKS_BYTES = 128;
extern "C" char the_shared_memory[65536];

static struct Counts {
    uint64_t used_bytes, moved_bytes, shared_requests, shared_cycles;
} counts;
static uintptr_t entry_bytes;
static int thread;

struct Memory {
    uintptr_t begin, end;
    std::vector<uintptr_t> touched[2][MOST_THREADS];  // reads and writes of each thread, as offsets of entries

    void touch(int writing, uintptr_t address) {
        if (address < begin || address >= end) return;
        // The host may take an entry in two halves, where the device takes it whole.
        const uintptr_t entry = (address - begin) & -entry_bytes;
        auto& list = touched[writing][thread];
        if (list.empty() || list.back() != entry) list.push_back(entry);
    }

    // Gives the distinct entries of each request, sorted. A request is of `group` neighbouring threads.
    template <typename Count>
    void drain(int group, Count count) {
        for (auto& lists : touched) {
            for (int first = 0; first < MOST_THREADS; first += group) {
                for (size_t i = 0;; ++i) {
                    uintptr_t entries[WARP], *last = entries;
                    for (int lane = first; lane < first + group; ++lane) {
                        if (i < lists[lane].size()) *last++ = lists[lane][i];
                    }
                    if (last == entries) break;
                    std::sort(entries, last);
                    count(entries, int(std::unique(entries, last) - entries));
                }
            }
            for (auto& list : lists) list.clear();
        }
    }
};
static Memory tables, shared;

static void count_sectors(const uintptr_t* entries, int count) {
    counts.used_bytes += count * entry_bytes;
    for (int j = 0; j < count; ++j) {
        if (!j || entries[j] / SECTOR_BYTES != entries[j - 1] / SECTOR_BYTES) counts.moved_bytes += SECTOR_BYTES;
    }
}

static void count_conflicts(const uintptr_t* entries, int count) {
    int in_bank[ALL_BANKS_BYTES] = {}, most = 0;
    for (int j = 0; j < count; ++j) most = std::max(most, ++in_bank[entries[j] % ALL_BANKS_BYTES]);
    counts.shared_requests += 1, counts.shared_cycles += most;
}

static void touch(int writing, void* at) {
    for (Memory* memory : {&tables, &shared}) memory->touch(writing, reinterpret_cast<uintptr_t>(at));
}

extern "C" {
const Counts* watch(uintptr_t first, uintptr_t bytes, uintptr_t itemsize) {
    tables.begin = first, tables.end = first + bytes, entry_bytes = itemsize, counts = {};
    shared.begin = reinterpret_cast<uintptr_t>(the_shared_memory), shared.end = shared.begin + sizeof the_shared_memory;
    return &counts;
}
void on_thread(int running) { thread = running; }

// The banks serve 128 bytes at a time: half a warp's entries in single precision, and a quarter in double.
void on_barrier() { tables.drain(WARP, count_sectors), shared.drain(ALL_BANKS_BYTES / entry_bytes, count_conflicts); }

#define ACCESS(suffix, ...) \
    void __tsan_read##suffix(void* at, ##__VA_ARGS__) { touch(0, at); } \
    void __tsan_write##suffix(void* at, ##__VA_ARGS__) { touch(1, at); }
ACCESS(1) ACCESS(2) ACCESS(4) ACCESS(8) ACCESS(16) ACCESS(_range, size_t)
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_update(void*, void*) {}
long __tsan_atomic64_fetch_add(long* at, long value, int) { return (*at += value) - value; }
void __tsan_atomic64_fetch_or(long* at, long value, int) { *at |= value; }
int __tsan_atomic32_load(int* at, int) { return *at; }
int __tsan_atomic32_compare_exchange_weak(int* at, int*, int value, int, int) { return *at = value, 1; }
}

// Counts the 32-byte sectors of the tables that each warp touches.
//
// shim.cpp is compiled with -fsanitize=thread, which makes the compiler call __tsan_read8 and its kin before every
// access. This file supplies those functions in place of the sanitizer, so the addresses are the kernels' own.
#include <algorithm>
#include <cstdint>
#include <vector>

using std::uint64_t, std::uintptr_t;

static uintptr_t begin, end, entry_bytes;
static int thread;
static std::vector<uintptr_t> touched[2][1024];  // reads and writes of each thread, as offsets of entries
static uint64_t used_bytes, moved_bytes;

static void touch(int writing, void* at) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(at);
    if (address < begin || address >= end) return;
    // The host may take an entry in two halves, where the device takes it whole.
    const uintptr_t within = (address - begin) % entry_bytes, entry = address - begin - within;
    auto& list = touched[writing][thread];
    if (list.empty() || list.back() != entry) list.push_back(entry);
}

// The i-th reads of a warp's threads are one request, and so are their i-th writes.
static void count_block() {
    for (auto& lists : touched) {
        for (int first = 0; first < 1024; first += 32) {
            for (size_t i = 0;; ++i) {
                uintptr_t entries[32];
                int count = 0;
                for (int lane = first; lane < first + 32; ++lane) {
                    if (i < lists[lane].size()) entries[count++] = lists[lane][i];
                }
                if (!count) break;
                std::sort(entries, entries + count);
                for (int j = 0; j < count; ++j) {
                    if (!j || entries[j] != entries[j - 1]) used_bytes += entry_bytes;
                    if (!j || entries[j] / 32 != entries[j - 1] / 32) moved_bytes += 32;
                }
            }
        }
        for (auto& list : lists) list.clear();
    }
}

extern "C" {
void watch(uintptr_t first, uintptr_t bytes, uintptr_t itemsize) {
    begin = first, end = first + bytes, entry_bytes = itemsize, used_bytes = moved_bytes = 0;
}
uint64_t bytes_used() { return used_bytes; }
uint64_t bytes_moved() { return moved_bytes; }
void on_thread(int running) { running < 0 ? count_block() : void(thread = running); }

#define ACCESS(suffix, ...) \
    void __tsan_read##suffix(void* at, ##__VA_ARGS__) { touch(0, at); } \
    void __tsan_write##suffix(void* at, ##__VA_ARGS__) { touch(1, at); }
ACCESS(1) ACCESS(2) ACCESS(4) ACCESS(8) ACCESS(16) ACCESS(_range, size_t)
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_update(void*, void*) {}
int __tsan_atomic32_load(int* at, int) { return *at; }
int __tsan_atomic32_compare_exchange_weak(int* at, int*, int value, int, int) { return *at = value, 1; }
}

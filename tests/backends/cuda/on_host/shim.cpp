// Runs the real kernels.cu, named by the macro KERNELS, on the host. Blocks run one after another.
//
// By default each CUDA thread is a fibre, which is quick and repeatable. With SANITIZED each is a thread of the
// system, a barrier is a real barrier, and the program reads launches from standard input, so that it can run under
// AddressSanitizer or ThreadSanitizer. Races between blocks are outside what either can see.
#include <pthread.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

using std::fabs, std::fmax, std::ilogb, std::ldexp, std::max, std::min;

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)

struct Index {
    unsigned x, y;
};
static Index gridDim, blockDim;
constexpr int MOST_THREADS = 1024, WARP = 32, MOST_SHARED_BYTES = 65536;

#ifdef SANITIZED
static thread_local Index threadIdx, blockIdx;
struct Barrier {
    pthread_barrier_t barrier;
    void reset(unsigned count) { pthread_barrier_init(&barrier, nullptr, count); }
    void wait() { pthread_barrier_wait(&barrier); }
};
#else
static Index threadIdx, blockIdx;
static ucontext_t scheduler, fibres[MOST_THREADS];
static bool progressed;
struct Barrier {
    unsigned count, arrived, round;
    void reset(unsigned threads) { count = threads, arrived = 0; }
    void wait() {
        const unsigned mine = round;
        progressed = true;
        if (++arrived == count) arrived = 0, ++round;
        while (round == mine) swapcontext(&fibres[threadIdx.x], &scheduler);
    }
};
#endif

static Barrier block_barrier, warp_barriers[MOST_THREADS / WARP];
static int shuffled[MOST_THREADS];

static void __syncthreads() { block_barrier.wait(); }
static int __ffsll(long long word) { return __builtin_ffsll(word); }
static int __popcll(unsigned long long word) { return __builtin_popcountll(word); }

static int __shfl_xor_sync(unsigned, int value, int distance) {
    shuffled[threadIdx.x] = value;
    warp_barriers[threadIdx.x / WARP].wait();
    const int other = shuffled[threadIdx.x ^ distance];
    warp_barriers[threadIdx.x / WARP].wait();
    return other;
}

static void atomicMax(int* at, int value) {
    int seen = __atomic_load_n(at, __ATOMIC_RELAXED);
    while (seen < value && !__atomic_compare_exchange_n(at, &seen, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
}

#include KERNELS

Complex tile[MOST_SHARED_BYTES / sizeof(Complex)];

struct Launch {
    Word kernel, grid_x, grid_y, threads, shared_bytes, words[4];
    void* arrays[4];
};
static Launch current;

static void run_thread() {
    auto* entries = static_cast<Complex*>(current.arrays[0]);
    auto* code = static_cast<Word*>(current.arrays[1]);
    auto* directory = static_cast<TableRow*>(current.arrays[2]);
    auto* scales = static_cast<int*>(current.arrays[3]);
    const Word* words = current.words;
    if (current.kernel == 0) direct_merges(entries, code, directory, scales, words[0], words[1], words[2], words[3]);
    if (current.kernel == 1) tile_pass(entries, code, directory, scales, words[0], words[1], words[2]);
}

static void prepare(const Launch& launch) {
    current = launch;
    gridDim = {unsigned(launch.grid_x), unsigned(launch.grid_y)};
    blockDim = {unsigned(launch.threads), 1};
    block_barrier.reset(blockDim.x);
    for (Barrier& barrier : warp_barriers) barrier.reset(WARP);
}

#ifdef SANITIZED
// A launch is its header, then each array as its length in bytes and its content. The arrays are sent back.
int main() {
    Launch launch;
    while (fread(&launch, sizeof launch, 1, stdin) == 1) {
        size_t bytes[4];
        for (int i = 0; i < 4; ++i) {
            if (fread(&bytes[i], sizeof(size_t), 1, stdin) != 1) return 3;
            launch.arrays[i] = malloc(bytes[i]);
            if (fread(launch.arrays[i], 1, bytes[i], stdin) != bytes[i]) return 3;
        }
        prepare(launch);
#ifdef __SANITIZE_ADDRESS__
        ASAN_UNPOISON_MEMORY_REGION(tile, sizeof tile);
        ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(tile) + launch.shared_bytes, sizeof tile - launch.shared_bytes);
#endif
        std::vector<std::thread> threads;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            threads.emplace_back([thread] {
                threadIdx = {thread, 0};
                for (unsigned block = 0; block < gridDim.x * gridDim.y; ++block) {
                    blockIdx = {block % gridDim.x, block / gridDim.x};
                    run_thread();
                    block_barrier.wait();
                }
            });
        }
        for (std::thread& thread : threads) thread.join();
        for (int i = 0; i < 4; ++i) {
            fwrite(launch.arrays[i], 1, bytes[i], stdout);
            free(launch.arrays[i]);
        }
        fflush(stdout);
    }
}
#else
static bool finished[MOST_THREADS];
extern "C" __attribute__((weak)) void on_thread(int thread);  // For sectors.cpp. -1 is the end of a block.

// Returns 0, or 1 if some threads wait at a barrier that the others never reach.
extern "C" int launch(const Launch* launch) {
    static char stacks[MOST_THREADS][1 << 15];
    prepare(*launch);
    for (unsigned block = 0; block < gridDim.x * gridDim.y; ++block) {
        blockIdx = {block % gridDim.x, block / gridDim.x};
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            getcontext(&fibres[thread]);
            fibres[thread].uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
            fibres[thread].uc_link = &scheduler;
            makecontext(&fibres[thread], [] { run_thread(), finished[threadIdx.x] = progressed = true; }, 0);
            finished[thread] = false;
        }
        while (std::count(finished, finished + blockDim.x, false)) {
            progressed = false;
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
                if (on_thread) on_thread(threadIdx.x);
                if (!finished[threadIdx.x]) swapcontext(&scheduler, &fibres[threadIdx.x]);
            }
            if (!progressed) return 1;
        }
        if (on_thread) on_thread(-1);
    }
    return 0;
}
#endif

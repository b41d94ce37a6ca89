// Runs the real kernels on the host. The macro SOURCE names their file, and KERNELS lists them.
//
// By default each CUDA thread is a fibre, which is quick and repeatable, and blocks run in a shuffled order. With
// SANITIZED each is a thread of the system, a barrier is a real barrier, and several blocks run side by side. That
// program reads a launch from standard input, so that it can run under AddressSanitizer or ThreadSanitizer.
#undef _FORTIFY_SOURCE  // It forbids a jump to another stack.
#include <pthread.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <thread>
#include <utility>
#include <vector>

using std::fabs, std::fma, std::fmax, std::ilogb, std::ldexp, std::log, std::max, std::min;

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)

struct Index {
    unsigned x, y;
};
static Index gridDim, blockDim;
constexpr int MOST_THREADS = 1024, WARP = 32, MOST_SHARED_BYTES = 65536, MOST_ARGUMENTS = 24;

// For traffic.cpp: which thread runs, and that all have reached a barrier or their end.
extern "C" __attribute__((weak)) void on_thread(int thread);
extern "C" __attribute__((weak)) void on_barrier();

#ifdef SANITIZED
#define PER_THREAD thread_local
struct Barrier {
    pthread_barrier_t barrier;
    void reset(unsigned count) { pthread_barrier_init(&barrier, nullptr, count); }
    void wait() { pthread_barrier_wait(&barrier); }
};
#else
#define PER_THREAD
// Unlike swapcontext, these jumps make no system call.
static jmp_buf scheduler, fibres[MOST_THREADS];
__attribute__((noinline)) static void pass_on(jmp_buf from, jmp_buf to) {
    if (!_setjmp(from)) _longjmp(to, 1);
}
static unsigned running;
static bool progressed;
struct Barrier {
    unsigned count, arrived, round;
    void reset(unsigned threads) { count = threads, arrived = 0; }
    void wait() {
        const unsigned mine = round;
        progressed = true;
        if (++arrived == count) {
            arrived = 0, ++round;
            if (on_barrier && count == blockDim.x) on_barrier();
        }
        while (round == mine) pass_on(fibres[running], scheduler);
    }
};
#endif

// What the threads of one block share.
struct Block {
    Barrier barrier, warp_barriers[MOST_THREADS / WARP];
    int shuffled[MOST_THREADS];

    void reset() {
        barrier.reset(blockDim.x);
        for (Barrier& each : warp_barriers) each.reset(WARP);
    }
};
static PER_THREAD Block* block;
static PER_THREAD Index threadIdx, blockIdx;

template <typename To, typename From>
static To with_bits_of(From from) {
    return __builtin_bit_cast(To, from);
}

static void __syncthreads() { block->barrier.wait(); }
static int __ffs(int word) { return __builtin_ffs(word); }
static int __ffsll(long long word) { return __builtin_ffsll(word); }
static int __popc(unsigned word) { return __builtin_popcount(word); }
static int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
static unsigned __float_as_uint(float value) { return with_bits_of<unsigned>(value); }
static float __uint_as_float(unsigned word) { return with_bits_of<float>(word); }
static int __double2hiint(double value) { return with_bits_of<long long>(value) >> 32; }
static int __double2loint(double value) { return int(with_bits_of<long long>(value)); }
static double __hiloint2double(unsigned high, unsigned low) { return with_bits_of<double>(high * (1ull << 32) | low); }
#define cospi(x) double(cosl(fmodl(x, 2) * M_PIl))
#define sinpi(x) double(sinl(fmodl(x, 2) * M_PIl))

static int __shfl_xor_sync(unsigned, int value, int distance) {
    block->shuffled[threadIdx.x] = value;
    block->warp_barriers[threadIdx.x / WARP].wait();
    const int other = block->shuffled[threadIdx.x ^ distance];
    block->warp_barriers[threadIdx.x / WARP].wait();
    return other;
}

template <typename Real>
static Real rsqrt(Real value) { return 1 / std::sqrt(value); }

static unsigned long long atomicAdd(unsigned long long* at, unsigned long long value) {
    return __atomic_fetch_add(at, value, __ATOMIC_RELAXED);
}
static void atomicOr(unsigned long long* at, unsigned long long value) { __atomic_fetch_or(at, value, __ATOMIC_RELAXED); }

static void atomicMax(int* at, int value) {
    int seen = __atomic_load_n(at, __ATOMIC_RELAXED);
    while (seen < value && !__atomic_compare_exchange_n(at, &seen, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
}

// The kernels' `extern __shared__ Complex tile[]` becomes a pointer, so that each block has its own.
#undef __shared__
#define __shared__ PER_THREAD
#define tile (*shared_memory)
#include SOURCE
PER_THREAD Complex (*shared_memory)[];

// `seed` orders the blocks, and 0 leaves them in turn. Each argument is a pointer or a Word.
struct Launch {
    Word kernel, grid_x, grid_y, threads, shared_bytes, seed, arguments[MOST_ARGUMENTS];
};
static Launch current;

template <typename... Parameters, size_t... I>
static void call(void (*kernel)(Parameters...), std::index_sequence<I...>) {
    kernel(with_bits_of<Parameters>(current.arguments[I])...);
}

template <typename... Parameters>
static void call_if(bool chosen, void (*kernel)(Parameters...)) {
    if (chosen) call(kernel, std::index_sequence_for<Parameters...>());
}

template <typename... Kernels>
static void call_among(Kernels... kernels) {
    int number = 0;
    (call_if(number++ == current.kernel, kernels), ...);
}

static std::vector<Index> blocks_of(const Launch& launch) {
    gridDim = {unsigned(launch.grid_x), unsigned(launch.grid_y)};
    blockDim = {unsigned(launch.threads), 1};
    std::vector<Index> blocks;
    for (unsigned i = 0; i < gridDim.x * gridDim.y; ++i) blocks.push_back({i % gridDim.x, i / gridDim.x});
    if (launch.seed) std::shuffle(blocks.begin(), blocks.end(), std::minstd_rand(launch.seed * 2654435761));
    return blocks;
}

#ifdef SANITIZED
constexpr size_t SIDE_BY_SIDE = 4;

// A launch is its header, the length in bytes of each argument that is an array or else -1, and those arrays. They are
// sent back.
int main() {
    Word bytes[MOST_ARGUMENTS];
    if (fread(&current, sizeof current, 1, stdin) != 1 || fread(bytes, sizeof bytes, 1, stdin) != 1) return 3;
    for (int i = 0; i < MOST_ARGUMENTS; ++i) {
        if (bytes[i] < 0) continue;
        void* array = malloc(bytes[i]);
        if (Word(fread(array, 1, bytes[i], stdin)) != bytes[i]) return 3;
        current.arguments[i] = with_bits_of<Word>(array);
    }
    const std::vector<Index> blocks = blocks_of(current);
    std::vector<std::thread> threads;
    for (size_t first = 0; first < min(SIDE_BY_SIDE, blocks.size()); ++first) {
        Block* own = new Block;
        void* memory = malloc(current.shared_bytes);
        own->reset();
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            threads.emplace_back([=, &blocks] {
                block = own, shared_memory = static_cast<Complex(*)[]>(memory), threadIdx = {thread, 0};
                for (size_t i = first; i < blocks.size(); i += SIDE_BY_SIDE) {
                    blockIdx = blocks[i];
                    call_among(KERNELS);
                    __syncthreads();
                }
            });
        }
    }
    for (std::thread& thread : threads) thread.join();
    for (int i = 0; i < MOST_ARGUMENTS; ++i) {
        if (bytes[i] > 0) fwrite(with_bits_of<void*>(current.arguments[i]), 1, bytes[i], stdout);
    }
}
#else
static bool finished[MOST_THREADS];
extern "C" {
alignas(128) char the_shared_memory[MOST_SHARED_BYTES];
}

static void run_blocks() {
    for (;;) {
        pass_on(fibres[running], scheduler);
        call_among(KERNELS);
        finished[running] = progressed = true;
    }
}

static void start_fibre(unsigned thread) {
    static char stacks[MOST_THREADS][1 << 15];
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
    makecontext(&context, run_blocks, 0);
    running = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

// Returns 0, or 1 if some threads wait at a barrier that the others never reach.
extern "C" int launch(const Launch* launch) {
    static Block only;
    current = *launch, block = &only, shared_memory = reinterpret_cast<Complex(*)[]>(the_shared_memory);
    for (const Index index : blocks_of(current)) {
        blockIdx = index;
        only.reset();
        memset(the_shared_memory, 0xff, current.shared_bytes);
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            if (!finished[thread]) start_fibre(thread);  // It is new, or was left at a barrier.
            finished[thread] = false;
        }
        while (std::count(finished, finished + blockDim.x, false)) {
            progressed = false;
            for (running = 0; running < blockDim.x; ++running) {
                if (on_thread) on_thread(running);
                threadIdx.x = running;
                if (!finished[running]) pass_on(scheduler, fibres[running]);
            }
            if (!progressed) return 1;
        }
        if (on_barrier) on_barrier();
    }
    return 0;
}
#endif

// The kernels for one large table at a time: direct merges, and passes of a frame change. walks.py has their records.

constexpr int SCALE_LIMIT = sizeof(REAL) == 4 ? 60 : 500;  // Two scales together must stay in the range of REAL.

extern __shared__ Complex tile[];

// The turns of the entries of one run, a bit for each, the next one highest.
struct Turns {
    unsigned odd, high;

    // value * i^turns, for the entry that is `ahead` of the next. It only moves and negates, so it is exact.
    __device__ Complex applied(Complex value, int ahead = 0) const {
        if (odd << ahead & SIGN) value = {value.im, value.re};
        return {signed_by(value.re, (odd ^ high) << ahead), signed_by(value.im, high << ahead)};
    }

    __device__ void skip(int entries) { odd <<= entries, high <<= entries; }
};

// A thread's place at the start of a run. Each entry of the run is one xor away, with a step that all threads share.
struct Cursor {
    const Walk* walk;
    INDEX first, second, third;
    unsigned turns, signs;
    Word polar;

    __device__ Cursor(const Walk* from, Word run)
        : walk(from), first(from->first), second(from->second), third(0), turns(from->turns), signs(0), polar(0) {
        const Word thread = threadIdx.x & ((1 << walk->thread_bits) - 1);
        for (Word rest = (run ^ run >> 1) << walk->thread_bits | thread; rest; rest &= rest - 1) flip(__ffsll(rest) - 1);
    }

    __device__ const Stride* steps() const { return after<Stride>(walk); }

    __device__ void flip(int number) {
        const Flip bit = after<Flip>(steps(), walk->steps)[number];
        turns += unsigned(bit.turns) + 2 * unsigned(polar >> number);
        first ^= INDEX(bit.first), second ^= INDEX(bit.second), third ^= INDEX(bit.third);
        polar ^= bit.row, signs ^= unsigned(bit.signs);
    }

    // To the run with this number from the one before. Runs come in the order of a Gray code.
    __device__ void enter(unsigned run) { flip(int(walk->thread_bits) + __ffs(run) - 1); }

    __device__ Turns run_turns() const {
        const unsigned odd = -(turns & 1), own = unsigned(walk->odd_turns);
        return {own ^ odd, unsigned(walk->high_turns) ^ signs ^ (own & odd) ^ -(turns >> 1 & 1)};
    }
};

// Where the tables are, and the powers of two by which they are scaled.
struct Tables {
    Complex* entries;
    const TableRow* directory;
    int* scales;
    Word batch;

    __device__ Complex* at(Word table, Word member) const {
        return entries + directory[table].address + member * directory[table].stride;
    }

    // The power of two that a reader of the table divides out.
    __device__ int scale_of(Word table, Word member) const {
        return recorded(directory[table].first_scale, member) + recorded(directory[table].second_scale, member);
    }

    __device__ int recorded(Word row, Word member) const {
        // Volatile, since an earlier merge of this launch may have written it with an atomic.
        const int scale = static_cast<volatile int*>(scales)[row * batch + member];
        return scale ? scale - SCALE_BIAS : 0;
    }

    __device__ REAL inverse_scale(Word table, Word member) const { return ldexp(REAL(1), -scale_of(table, member)); }

    // Every thread of the block must call this.
    __device__ void record_scale(Word table, Word member, unsigned largest) const {
        int scale = largest ? min(max(exponent_of(largest), -SCALE_LIMIT), SCALE_LIMIT) + SCALE_BIAS : 0;
        for (int distance = 16; distance; distance >>= 1) scale = max(scale, __shfl_xor_sync(~0u, scale, distance));
        if (threadIdx.x % 32 == 0 && scale) atomicMax(scales + table * batch + member, scale);
    }
};

// Adds up the sums of the threads that share a result. The first of them gets the total.
__device__ inline Complex total_over_threads(Complex sum, int threads, int results) {
    for (int half = threads >> 1, thread = threadIdx.x; half >= results; half >>= 1) {
        if (thread >= half && thread < 2 * half) tile[thread] = sum;
        __syncthreads();  // the upper half's sums are written
        if (thread < half) sum = sum + tile[thread + half];
    }
    return sum;
}

// Runs `count` direct merges. The grid's y covers the batch, and its x the results, for which `count` must be 1:
// only within a block can one merge wait for the last. Threads that no result needs share the sum.
extern "C" __global__ void __launch_bounds__(MERGE_THREADS, 4)
direct_merges(Complex* entries, const Word* code, const TableRow* directory, int* scales, Word batch, Word members,
              Word start, Word count) {
    const Tables tables = {entries, directory, scales, batch};
    for (unsigned member = blockIdx.y; member < members; member += gridDim.y) {
        auto merge = reinterpret_cast<const MergeRecord*>(code + start);
        for (int done = 0; done < count; ++done) {
            const Walk* walk = after<Walk>(merge);
            const int threads = 1 << walk->thread_bits;
            Complex* target = tables.at(merge->target, member);
            Complex sum = {0, 0};
            unsigned largest = 0;
            if (int(threadIdx.x) < threads) {
                const Complex *left = tables.at(merge->left, member), *right = tables.at(merge->right, member);
                const REAL left_scale = tables.inverse_scale(merge->left, member);
                const REAL right_scale = tables.inverse_scale(merge->right, member);
                const unsigned runs = unsigned(walk->runs) / gridDim.x, last_run = unsigned(merge->last_run);
                Cursor cursor(walk, Word(blockIdx.x) * runs);
                for (unsigned run = 0; run < runs; ++run) {
                    if (run) cursor.enter(run);
                    Turns turns = cursor.run_turns();
                    unsigned ends = (run & last_run) == last_run ? unsigned(merge->ends) : 0;
                    const Stride* step = cursor.steps();
#pragma unroll 1
                    for (int rest = int(walk->steps); rest; --rest, ++step, ends <<= 1) {
                        const Stride by = *step;
                        const Complex x = left[cursor.first ^ INDEX(by.first)] * left_scale;
                        const Complex y = right[cursor.second ^ INDEX(by.second)] * right_scale;
                        sum = plus_product(sum, x, turns.applied(y));
                        turns.skip(1);
                        if (ends & SIGN) {
                            target[cursor.third ^ INDEX(by.third)] = sum;
                            largest = larger(largest, sum);
                            sum = {0, 0};
                        }
                    }
                }
            }
            if (const int results = int(merge->shared_results)) {
                sum = total_over_threads(sum, threads, results);
                if (int(threadIdx.x) < results) target[threadIdx.x] = sum, largest = larger(0, sum);
            }
            tables.record_scale(merge->target, member, largest);
            __syncthreads();  // the result and its scale are whole
            merge = after<MergeRecord>(reinterpret_cast<const Word*>(merge), merge->length);
        }
    }
}

template <int LEVELS>
__device__ inline void butterflies(const Round* round) {
    const int* bases = after<int>(round);
    const int partners[3] = {int(round->first), int(round->second), int(round->third)};
#pragma unroll 1
    for (int i = threadIdx.x; i < round->butterflies; i += blockDim.x) {
        Complex values[1 << LEVELS];
        int slots[1 << LEVELS] = {bases[i]};
#pragma unroll
        for (int j = 0; j < 1 << LEVELS; ++j) {
            if (j) slots[j] = slots[j & (j - 1)] ^ partners[j & 1 ? 0 : j & 2 ? 1 : 2];
            values[j] = tile[slots[j]];
        }
#pragma unroll
        for (int step = 1; step < 1 << LEVELS; step <<= 1) {
#pragma unroll
            for (int j = 0; j < 1 << LEVELS; ++j) {
                if (j & step) continue;
                const Complex low = values[j], high = values[j + step];
                values[j] = low + high, values[j + step] = low - high;
            }
        }
#pragma unroll
        for (int j = 0; j < 1 << LEVELS; ++j) tile[slots[j]] = values[j];
    }
}

// A Walsh-Hadamard transform of the tile, on up to three bits between barriers.
__device__ inline void transform(const Round* round, int rounds) {
#pragma unroll 1
    for (; rounds; --rounds, round = after<Round>(after<Word>(round), (round->butterflies + 1) / 2)) {
        if (round->levels == 3) butterflies<3>(round);
        else if (round->levels == 2) butterflies<2>(round);
        else butterflies<1>(round);
        __syncthreads();  // this round of butterflies is done
    }
}

// Several loads are issued before the first is used, so that their latencies overlap.
__device__ inline void load_tile(const Cursor& cursor, const Complex* source, REAL scale) {
    Turns turns = cursor.run_turns();
    const Stride* step = cursor.steps();
#pragma unroll 1
    for (int rest = int(cursor.walk->steps); rest; rest -= AT_ONCE, step += AT_ONCE) {
        Complex values[AT_ONCE];
        unsigned slots[AT_ONCE];
#pragma unroll
        for (int i = 0; i < AT_ONCE; ++i) {
            values[i] = source[cursor.first ^ INDEX(step[i].first)];
            slots[i] = unsigned(cursor.second) ^ unsigned(step[i].second);
        }
#pragma unroll
        for (int i = 0; i < AT_ONCE; ++i) tile[slots[i]] = turns.applied(values[i] * scale, i);
        turns.skip(AT_ONCE);
    }
}

__device__ inline unsigned store_tile(const Cursor& cursor, Complex* target, unsigned largest) {
    Turns turns = cursor.run_turns();
    const Stride* step = cursor.steps();
#pragma unroll 1
    for (int rest = int(cursor.walk->steps); rest; rest -= AT_ONCE, step += AT_ONCE) {
#pragma unroll
        for (int i = 0; i < AT_ONCE; ++i) {
            const Stride by = step[i];
            const Complex value = tile[unsigned(cursor.second) ^ unsigned(by.second)];
            target[cursor.first ^ INDEX(by.first)] = turns.applied(value, i);
            largest = larger(largest, value);
        }
        turns.skip(AT_ONCE);
    }
    return largest;
}

// One pass of a frame change. The grid's y covers the batch, and each block of its x takes `tiles_each`, which pass
// through shared memory. Neighbouring threads touch neighbouring entries when they read and write.
// Three tiles fit in the shared memory of an H100's multiprocessor, so registers are rationed for three blocks.
extern "C" __global__ void __launch_bounds__(PASS_THREADS, sizeof(INDEX) == 4 ? 3 : 2)
tile_pass(Complex* entries, const Word* code, const TableRow* directory, int* scales, Word batch, Word members,
          Word start, Word tiles_each) {
    const Tables tables = {entries, directory, scales, batch};
    const auto pass = reinterpret_cast<const PassRecord*>(code + start);
    const auto loads = after<Walk>(pass), stores = after<Walk>(code + start, pass->stores_at);
    const unsigned first = blockIdx.x * unsigned(tiles_each), last = min(first + unsigned(tiles_each), unsigned(loads->runs));
    const bool moves = threadIdx.x >> loads->thread_bits == 0;
    for (unsigned member = blockIdx.y; member < members; member += gridDim.y) {
        const Complex* source = tables.at(pass->source, member);
        const REAL scale = pass->rescales ? tables.inverse_scale(pass->source, member) : REAL(1);
        Cursor load(loads, first), store(stores, first);
        unsigned largest = 0;
        for (unsigned index = first;; load.enter(index), store.enter(index)) {
            if (moves) load_tile(load, source, scale);
            __syncthreads();  // the tile is loaded
            transform(after<Round>(code + start, pass->rounds_at), int(pass->rounds));
            if (moves) largest = store_tile(store, tables.at(pass->target, member), largest);
            __syncthreads();  // the tile may be overwritten
            if (++index == last) break;
        }
        if (pass->measures) tables.record_scale(pass->target, member, largest);
    }
}

// Adds to each member's exponent the power of two by which the kernels have divided the table `result`.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
add_scales(const TableRow* directory, int* scales, Word batch, Word members, Word result, Word* exponents) {
    const Tables tables = {nullptr, directory, scales, batch};
    for (Word member = Word(blockIdx.x) * blockDim.x + threadIdx.x; member < members; member += gridDim.x * blockDim.x) {
        Word total = -tables.scale_of(result, member);
        for (Word row = 0; row <= result; ++row) total += tables.recorded(row, member);
        exponents[member] += total;
    }
}

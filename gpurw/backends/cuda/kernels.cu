// The GPU's two kernels: direct merges, and passes of a frame change. encoding.py gives the layout of `code`, and
// its declarations of Word, SCALE_BIAS, the headers and TableRow are put before this file.
//
// REAL is float or double, and the launch limits come as macros too. No header is included, so NVRTC needs none.
// Every index into a table is 64 bits wide. Block sizes are powers of two, and at least a warp.

struct alignas(2 * sizeof(REAL)) Complex {
    REAL re, im;
};

constexpr int SCALE_LIMIT = sizeof(REAL) == 4 ? 60 : 500;  // Two scales together must stay in the range of REAL.
constexpr int LOADS_IN_FLIGHT = sizeof(REAL) == 4 ? 4 : 2;  // More would spill registers.

__shared__ Complex partial[MERGE_THREADS];  // of direct_merges
extern __shared__ Complex tile[];           // of tile_pass

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator*(Complex a, REAL b) { return {a.re * b, a.im * b}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// value * i^turns. It only moves and negates, so it is exact.
__device__ inline Complex turned(Complex value, int turns) {
    if (turns & 1) value = {-value.im, value.re};
    if (turns & 2) value = {-value.re, -value.im};
    return value;
}

__device__ inline REAL larger_part(REAL largest, Complex value) {
    return fmax(largest, fmax(fabs(value.re), fabs(value.im)));
}

// The words that follow a header.
template <typename Header>
__device__ inline const Word* after(const Header* header) {
    return reinterpret_cast<const Word*>(header + 1);
}

// Two affine maps of a position, and a quadratic form of it. Moving costs one step for each bit that changes.
struct Cursor {
    const Word* columns;  // those of the first map, those of the second, and the form's rows, `bits` of each
    int bits, turns;
    Word signs, position, first, second;

    __device__ void seek(Word to) {
        for (Word changed = position ^ to; changed; changed &= changed - 1) {
            const int bit = __ffsll(changed) - 1;
            const Word row = columns[2 * bits + bit];
            turns += int(row >> bit & 1) + 2 * (int(signs >> bit & 1) + __popcll(row & position));
            turns &= 3;
            first ^= columns[bit];
            second ^= columns[bits + bit];
            position ^= Word(1) << bit;
        }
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

    __device__ REAL inverse_scale(Word table, Word member) const {
        int exponent = 0;
        for (int i = 0; i < 2; ++i) {
            const Word row = i ? directory[table].second_scale : directory[table].first_scale;
            // Volatile, since an earlier merge of this launch may have written it with an atomic.
            const int scale = static_cast<volatile int*>(scales)[row * batch + member];
            exponent += scale ? SCALE_BIAS - scale : 0;
        }
        return ldexp(REAL(1), exponent);
    }

    // Every thread of the block must call this.
    __device__ void record_scale(Word table, Word member, REAL largest) const {
        int scale = largest > 0 ? min(max(ilogb(largest) + 1, -SCALE_LIMIT), SCALE_LIMIT) + SCALE_BIAS : 0;
        for (int distance = 16; distance; distance >>= 1) scale = max(scale, __shfl_xor_sync(~0u, scale, distance));
        if (threadIdx.x % 32 == 0 && scale) atomicMax(scales + table * batch + member, scale);
    }
};

// Runs `count` direct merges. The grid's y covers the batch, and its x the results, for which `count` must be 1:
// only within a block can one merge wait for the last. Threads that no result needs share the sum.
extern "C" __global__ void __launch_bounds__(MERGE_THREADS)
direct_merges(Complex* entries, const Word* code, const TableRow* directory, int* scales, Word batch, Word members,
              Word start, Word count) {
    const Tables tables = {entries, directory, scales, batch};
    const int thread = threadIdx.x, block_bits = __ffsll(blockDim.x) - 1;
    for (Word member = blockIdx.y; member < members; member += gridDim.y) {
        auto merge = reinterpret_cast<const MergeHeader*>(code + start);
        for (Word done = 0; done < count; ++done) {
            const int bits = int(merge->bits), summed = int(merge->summed);
            const int shared_bits = min(summed, max(0, block_bits - bits));
            const Word results = Word(1) << bits, lanes = results << shared_bits;
            const Complex *left = tables.at(merge->left, member), *right = tables.at(merge->right, member);
            Complex* target = tables.at(merge->target, member);
            const REAL left_scale = tables.inverse_scale(merge->left, member);
            const REAL right_scale = tables.inverse_scale(merge->right, member);
            Cursor cursor = {after(merge), bits + summed, 0, merge->signs, 0, merge->left_offset, merge->right_offset};
            REAL largest = 0;
            for (Word base = Word(blockIdx.x) * blockDim.x; base < lanes; base += Word(gridDim.x) * blockDim.x) {
                const Word lane = base + thread;
                Complex sum = {0, 0};
                for (Word k = 0; lane < lanes && k < Word(1) << (summed - shared_bits); ++k) {
                    cursor.seek(lane | (k ^ k >> 1) << (bits + shared_bits));
                    sum = sum + turned((left[cursor.first] * left_scale) * (right[cursor.second] * right_scale), cursor.turns);
                }
                for (Word half = lanes >> 1; half >= results; half >>= 1) {
                    if (thread >= half && thread < 2 * half) partial[thread] = sum;
                    __syncthreads();  // the upper half's sums are written
                    if (thread < half) sum = sum + partial[thread + half];
                }
                if (lane < results) {
                    target[lane] = sum;
                    largest = larger_part(largest, sum);
                }
            }
            tables.record_scale(merge->target, member, largest);
            __syncthreads();  // the result and its scale are whole
            merge = reinterpret_cast<const MergeHeader*>(after(merge) + 3 * (bits + summed));
        }
    }
}

// Walsh-Hadamard butterflies on the slot bits from `bit` up, two bits between barriers.
__device__ inline void transform_top_bits(int bit, int tile_bits) {
    for (; bit < tile_bits; bit += 2) {
        const int step = 1 << bit, radix_bits = min(2, tile_bits - bit);
        for (int i = threadIdx.x; i < 1 << (tile_bits - radix_bits); i += blockDim.x) {
            Complex* at = tile + ((i >> bit << (bit + radix_bits)) | (i & (step - 1)));
            const Complex sum = at[0] + at[step], difference = at[0] - at[step];
            if (radix_bits == 1) {
                at[0] = sum;
                at[step] = difference;
            } else {
                const Complex high_sum = at[2 * step] + at[3 * step], high_difference = at[2 * step] - at[3 * step];
                at[0] = sum + high_sum;
                at[step] = difference + high_difference;
                at[2 * step] = sum - high_sum;
                at[3 * step] = difference - high_difference;
            }
        }
        __syncthreads();  // this round of butterflies is done
    }
}

__device__ inline Cursor access_cursor(const Word* start, int bits) {
    const auto access = reinterpret_cast<const AccessHeader*>(start);
    return {after(access), bits, int(access->turns), access->signs, 0, access->offset, 0};
}

// One pass of a frame change. The grid's y covers the batch, and each block of its x takes a run of tiles, which
// pass through dynamic shared memory. Neighbouring threads touch neighbouring entries when they read and write.
// Three tiles fit in the shared memory of an H100's multiprocessor, so registers are rationed for three blocks.
extern "C" __global__ void __launch_bounds__(PASS_THREADS, 3)
tile_pass(Complex* entries, const Word* code, const TableRow* directory, int* scales, Word batch, Word members,
          Word start) {
    const Tables tables = {entries, directory, scales, batch};
    const auto pass = reinterpret_cast<const PassHeader*>(code + start);
    const int bits = int(pass->bits), tile_bits = int(pass->tile_bits), size = 1 << tile_bits, stride = blockDim.x;
    const Word tiles_each = (Word(1) << (bits - tile_bits)) / gridDim.x;
    Cursor load = access_cursor(after(pass), bits);
    Cursor store = access_cursor(load.columns + 3 * bits, bits);
    for (Word member = blockIdx.y; member < members; member += gridDim.y) {
        const Complex* source = tables.at(pass->source, member);
        Complex* target = tables.at(pass->target, member);
        const REAL scale = pass->rescales ? tables.inverse_scale(pass->source, member) : REAL(1);
        REAL largest = 0;
        for (Word index = blockIdx.x * tiles_each; index < (blockIdx.x + 1) * tiles_each; ++index) {
            for (int first = threadIdx.x; first < size; first += LOADS_IN_FLIGHT * stride) {
                // Several loads are issued before the first is used, so that their latencies overlap.
                Complex values[LOADS_IN_FLIGHT];
                int places[LOADS_IN_FLIGHT];  // 4 * slot + turns
#pragma unroll
                for (int i = 0; i < LOADS_IN_FLIGHT; ++i) {
                    if (first + i * stride < size) {
                        load.seek(index << tile_bits | (first + i * stride));
                        values[i] = source[load.first];
                        places[i] = 4 * int(load.second) + load.turns;
                    }
                }
#pragma unroll
                for (int i = 0; i < LOADS_IN_FLIGHT; ++i) {
                    if (first + i * stride < size) tile[places[i] >> 2] = turned(values[i] * scale, places[i]);
                }
            }
            __syncthreads();  // the tile is loaded
            transform_top_bits(tile_bits - int(pass->hadamards), tile_bits);
            for (int i = threadIdx.x; i < size; i += stride) {
                store.seek(index << tile_bits | i);
                const Complex value = turned(tile[store.second], store.turns);
                target[store.first] = value;
                largest = larger_part(largest, value);
            }
            __syncthreads();  // the tile may be overwritten
        }
        if (pass->measures) tables.record_scale(pass->target, member, largest);
    }
}

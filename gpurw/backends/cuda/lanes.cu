// The kernel for members that run side by side. lane_encoding.py gives the layout of `code` and of the memory.
//
// A thread is a member, and runs the whole Program with no barrier. A warp has a slab of memory in which a line is an
// entry for each of its threads, so all that it reads and writes is contiguous, and all its indices are uniform. The
// constant tables are kept once, with one entry to a line.

constexpr int SAFE_EXPONENT = sizeof(REAL) == 4 ? 16 : 64, MOST_SHIFT = sizeof(REAL) == 4 ? 124 : 1020;

// value * i^turns, with the turns counted in lines.
__device__ inline REAL turned(REAL value, unsigned turns) { return signed_by(value, turns * (SIGN / (2 * LINE))); }
__device__ inline Complex turned(Complex value, unsigned turns) {
    if (turns & LINE) value = {value.im, value.re};
    return {turned(value.re, turns + LINE), turned(value.im, turns)};
}

__device__ inline void convert(Complex from, Complex& to) { to = from; }
__device__ inline void convert(Complex from, REAL& to) { to = from.re; }
__device__ inline Complex as_complex(Complex value) { return value; }
__device__ inline Complex as_complex(REAL value) { return {value, 0}; }

template <typename Entry>
struct Table {
    Entry* own;
    unsigned stride;

    __device__ Entry& operator[](Word address) const { return own[unsigned(address) / LINE * stride]; }
};

template <typename Entry>
struct Slab {
    Entry *constants, *own;
    Word constant_end;

    __device__ Table<Entry> table(Word at) const {
        if (at < constant_end) return {constants + at / LINE, 1};
        return {own + (at - constant_end) / LINE * 32, 32};
    }

    __device__ REAL& exponent(Word at) const { return *reinterpret_cast<REAL*>(table(at).own); }
};

template <int KIND, typename Entry>
__device__ inline unsigned merge_in_lanes(const LaneHeader* head, const Slab<Entry>& slab) {
    constexpr int BLOCK = KIND == SINGLES ? 1 : 4;
    const Table<Entry> left = slab.table(head->left), right = slab.table(head->right), target = slab.table(head->target);
    const auto merge = after<MergeLanes>(head);
    const auto moves = after<Move>(merge);
    const auto terms = after<Term>(moves, merge->directions);
    const unsigned step_1 = merge->operand_1, step_2 = merge->operand_2, count = merge->terms;
    unsigned a = 0, b = 0, c = 0, polar = 0, largest = 0;
    for (unsigned block = 0; block < 1u << merge->directions; ++block) {
        if (block) {
            const Move* move = moves + __ffs(block) - 1;
            a ^= move->left, b ^= move->right, c ^= move->target, polar ^= move->polar;
        }
        Entry sums[BLOCK] = {};
#pragma unroll 1
        for (unsigned k = 0; k < count; ++k) {
            const unsigned i = a ^ terms[k].left, j = b ^ terms[k].right;
            Entry y = right[j];
            if (KIND != SQUARES) y = turned(y, unsigned(terms[k].turns) + 2 * LINE * __popc(k & polar));
#pragma unroll
            for (int n = 0; n < BLOCK; ++n) {
                if (KIND == SQUARES && n == 2) y = right[j ^ step_2];
                sums[n] = plus_product(sums[n], left[i ^ (n & 1 ? step_1 : 0) ^ (n & 2 && KIND == BLOCKS ? step_2 : 0)], y);
            }
        }
#pragma unroll
        for (int n = 0; n < BLOCK; ++n) {
            target[c ^ (n & 1 ? merge->target_1 : 0) ^ (n & 2 ? merge->target_2 : 0)] = sums[n];
            largest = larger(largest, sums[n]);
        }
    }
    return largest;
}

template <typename Entry>
__device__ inline void butterflies_in_lanes(Table<Entry> scratch, int slots, int step) {
    for (int half = 0; half < slots / 2; ++half) {
        const int i = half + (half & -step);
        const Entry low = scratch[i * LINE], high = scratch[(i + step) * LINE];
        scratch[i * LINE] = low + high, scratch[(i + step) * LINE] = low - high;
    }
}

template <typename Entry>
__device__ inline unsigned change_frame_in_lanes(const LaneHeader* head, const Slab<Entry>& slab, Table<Entry> scratch) {
    const Table<Entry> source = slab.table(head->left), target = slab.table(head->target);
    const auto frame = after<FrameLanes>(head);
    const int slots = int(frame->slots), low_bits = int(frame->early + frame->middle);
    const Word* places = after<Word>(frame);
    unsigned largest = 0;
    for (int done = 0; done < frame->tiles; ++done) {
        for (int j = 0; j < slots; ++j, ++places) scratch[j * LINE] = turned(source[*places >> 8], unsigned(*places));
        for (int bit = 0; bit < low_bits + frame->late; ++bit) {
            butterflies_in_lanes(scratch, slots, bit < low_bits ? 1 << bit : slots >> (1 + bit - low_bits));
        }
        for (int j = 0; j < slots; ++j, ++places) {
            const Entry value = scratch[j * LINE];
            target[*places >> 8] = turned(value, -unsigned(*places));
            largest = larger(largest, value);
        }
    }
    return largest;
}

template <typename Entry>
__device__ inline void run_steps(const Word* code, const Word* end, const Slab<Entry>& slab, Word scratch) {
    for (const LaneHeader* head; code < end; code += head->length) {
        head = reinterpret_cast<const LaneHeader*>(code);
        const unsigned largest = head->kind == FRAME     ? change_frame_in_lanes(head, slab, slab.table(scratch))
                                 : head->kind == SINGLES ? merge_in_lanes<SINGLES>(head, slab)
                                 : head->kind == BLOCKS  ? merge_in_lanes<BLOCKS>(head, slab)
                                                         : merge_in_lanes<SQUARES>(head, slab);
        int shift = largest ? min(max(exponent_of(largest), -MOST_SHIFT), MOST_SHIFT) : 0;
        if (shift >= -SAFE_EXPONENT && shift <= SAFE_EXPONENT) shift = 0;
        slab.exponent(head->target_exponents) = slab.exponent(head->left_exponents) + slab.exponent(head->right_exponents) + shift;
        const Table<Entry> target = slab.table(head->target);
        for (Word i = 0; shift && i < head->entries; ++i) target[i * LINE] = target[i * LINE] * ldexp(REAL(1), -shift);
    }
}

// `inputs` (pairs, batch, 2) holds `input_count` entries of each member: its leaves, and then any seed. `places` has the
// address of each, and then two for each result. The outputs are `tables` (results, entries, batch), and `exponents`
// (results, batch), which are added to. With REAL_TABLES, the memory holds real numbers.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS, 4)
side_by_side(Complex* constants, Complex* slabs, Word constant_end, Word slab_lines, Word scratch, const Word* code,
             Word first_word, Word last_word, const Complex* inputs, Word input_count, const Word* places, Word batch,
             Word members, Complex* tables, Word* exponents, Word results, Word entries) {
#if REAL_TABLES
    typedef REAL Entry;
#else
    typedef Complex Entry;
#endif
    const Word thread = Word(blockIdx.x) * blockDim.x + threadIdx.x;
    Entry* own = reinterpret_cast<Entry*>(slabs) + thread / 32 * 32 * slab_lines + thread % 32;
    const Slab<Entry> slab = {reinterpret_cast<Entry*>(constants), own, constant_end};
    for (Word member = thread; member < members; member += gridDim.x * blockDim.x) {
        for (Word i = 0; i < input_count; ++i) {
            convert(inputs[(i & -2) * batch + 2 * member + (i & 1)], slab.table(places[i])[0]);
        }
        run_steps(code + first_word, code + last_word, slab, scratch);
        for (Word result = 0; result < results; ++result) {
            const Word* place = places + input_count + 2 * result;
            const Table<Entry> table = slab.table(place[0]);
            for (Word x = 0; x < entries; ++x) tables[(result * entries + x) * batch + member] = as_complex(table[x * LINE]);
            exponents[result * batch + member] += Word(slab.exponent(place[1]));
        }
    }
}

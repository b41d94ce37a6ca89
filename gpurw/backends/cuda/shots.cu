// The kernels of shots. They draw the same random numbers as the CPU's, so a seed gives the same shots on both.
//
// `plan` starts with a ShotRecord, whose fields are counts, or the places of arrays in `plan` and in `numbers`. A row of
// the frames is `words` long, and has a bit for each shot of a chunk, which begins with shot `start`.

typedef unsigned long long Bits;
enum { LISTED, ACCEPTED, ERRORS };  // the places of the `counts`

__device__ inline Bits random_word(Bits key, Bits number) {
    Bits word = key ^ number * MIXER;
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
    word = (word ^ word >> 27) * 0x94D049BB133111EB;
    return word ^ word >> 31;
}

__device__ inline double uniform(Bits key, Bits number) { return double(random_word(key, number) >> 11) / (1ull << 53); }

struct Shots {
    Bits* rows;
    Word words;
    const Word* plan;
    const double* numbers;
    Word start;

    __device__ const ShotRecord& record() const { return *reinterpret_cast<const ShotRecord*>(plan); }
    __device__ Bits& row(Word number, Word word) const { return rows[number * words + word]; }

    // Those of a word's shots that have no 1 in any of `count` rows, which are listed from `first` on.
    __device__ Bits quiet(Word word, Word first, Word count) const {
        Bits loud = 0;
        for (Word i = first; i < first + count; ++i) loud |= row(plan[i], word);
        return ~loud;
    }
};

#define EACH(index, count) for (Word index = Word(blockIdx.x) * blockDim.x + threadIdx.x; index < count; index += gridDim.x * blockDim.x)

// The faults of a block of shots come by one clock. Each of its words runs that clock, and keeps its own faults.
struct Clock {
    Bits key, drawn;
    double wait;

    __device__ void wind() { wait = -log(1 - uniform(key, drawn++)); }
};

__device__ inline void draw_faults(const Shots& shots, Word word, Word kind, const Word* targets, Clock& clock) {
    const ShotRecord& at = shots.record();
    const double rate = shots.numbers[at.rates + kind];
    int shot = 0;
    for (; clock.wait < rate * (BLOCK - shot); ++shot, clock.wind()) {
        shot = min(shot + int(clock.wait / rate), BLOCK - 1);
        const double chance = uniform(clock.key, clock.drawn++);
        if (shot / 64 != word % BLOCK_WORDS) continue;
        Word outcome = shots.plan[at.first_outcomes + kind];
        while (chance >= shots.numbers[at.cumulative + outcome]) ++outcome;
        const Word* flips = shots.plan + at.first_flips + outcome;
        for (Word flip = flips[0]; flip < flips[1]; ++flip) shots.row(targets[shots.plan[at.flips + flip]], word) ^= 1ull << shot % 64;
    }
    clock.wait -= rate * (BLOCK - shot);
}

// A thread is a word of every row, which must be zero. It lists the shots from `first` to `stop` that need moves.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
make_frames(Bits* rows, Word words, const Word* plan, const double* numbers, Word start, Word first, Word stop,
            Bits* accepted, int* listed, Bits* counts) {
    const Shots shots = {rows, words, plan, numbers, start};
    const ShotRecord& at = shots.record();
    EACH(word, words) {
        Clock clock = {random_word(at.key, ~(start + word / BLOCK_WORDS * BLOCK)), 0, 0};
        clock.wind();
        for (const Word* step = plan + at.before; step < plan + at.before + 3 * at.steps_before; step += 3) {
            if (step[0] == ADD) shots.row(step[1], word) ^= shots.row(step[2], word);
            else if (step[0] == INVERT) shots.row(step[1], word) ^= ~0ull;
            else if (step[0] == DRAW_FAULT) draw_faults(shots, word, step[1], plan + at.targets + step[2], clock);
            else shots.row(step[1], word) = random_word(clock.key, clock.drawn + word % BLOCK_WORDS), clock.drawn += BLOCK_WORDS;
        }
        const auto below = [&](Word shot) {
            const Word count = shot - start - 64 * word;
            return count <= 0 ? 0 : count < 64 ? (1ull << count) - 1 : ~0ull;
        };
        Bits left = accepted[word] = below(stop) & ~below(first) & shots.quiet(word, at.early, at.early_count);
        for (Bits place = atomicAdd(counts + LISTED, Bits(__popcll(left))); left; left &= left - 1) {
            listed[place++] = int(64 * word + __ffsll(left) - 1);
        }
    }
}

// One shot on its way through the leaves. It has two flags for each: that it moved, and that moves reversed its angle.
template <typename Real>
struct Shot {
    const Shots& shots;
    int number, *flags, stride;
    Real cosine, sine;
    int own_flags;

    __device__ int flags_of(Word leaf) const { return flags[leaf / LEAVES_A_WORD * stride] >> leaf % LEAVES_A_WORD * 2; }

    __device__ void arrive(int leaf) {
        const ShotRecord& at = shots.record();
        const Word *plan = shots.plan, parent = plan[at.parents + leaf];
        int reversed = parent < 0 ? 0 : flags_of(parent) >> 1;
        for (Word i = plan[at.starts + leaf]; i < plan[at.starts + leaf + 1]; ++i) reversed ^= flags_of(plan[at.sources + i]);
        cosine = 1, sine = 0, own_flags = (reversed & 1) << 1;
        for (Word member = plan[at.first_members + leaf]; member < plan[at.first_members + leaf + 1]; ++member) {
            const double* half = shots.numbers + at.half_angles + 2 * member;
            const unsigned sign = unsigned(shots.row(at.first_member + member, number / 64) >> number % 64) ^ reversed;
            const Pair<Real> turned = Pair<Real>{cosine, sine} * Pair<Real>{Real(half[0]), Real(sign & 1 ? -half[1] : half[1])};
            cosine = turned.re, sine = turned.im;
        }
    }

    // From the amplitudes with the leaf at 0 and at 1. Returns the squared magnitude of what was chosen.
    __device__ Real draw(int leaf, Pair<Real> zero, Pair<Real> one) {
        const Pair<Real> turn = {0, -sine}, stays = zero * cosine + one * turn, moves = one * cosine + zero * turn;
        const Real stay = stays.re * stays.re + stays.im * stays.im, move = moves.re * moves.re + moves.im * moves.im;
        Real drawn = Real(uniform(random_word(shots.record().key, shots.start + number), leaf));
        if (drawn == 1) drawn = 1 - Real(1) / (1 << 23);
        if (!(drawn * (stay + move) < move) && stay > 0) return stay;
        own_flags |= 1;
        atomicOr(&shots.row(shots.record().first_move + leaf, number / 64), 1ull << number % 64);
        return move;
    }

    // The leaf's weights are the cosine and -i times the sine, and a move swaps them.
    __device__ Pair<Real> weight(int value) const { return value == (own_flags & 1) ? Pair<Real>{cosine, 0} : Pair<Real>{0, -sine}; }

    __device__ void leave(int leaf) const {
        int& word = flags[leaf / LEAVES_A_WORD * stride];
        word = (leaf % LEAVES_A_WORD ? word : 0) | own_flags << leaf % LEAVES_A_WORD * 2;
    }
};

// program/sweep.py gives the layout of a step and of a term. A warp's tables are interleaved, as in lanes.cu.
__device__ inline Complex entry_of(const Complex* table, Word term) { return table[(term >> ENTRY_SHIFT) * 32]; }
__device__ inline Complex with_sign(Complex value, Word term) {
    const unsigned sign = unsigned(term) * (SIGN / SIGN_BIT);
    return {signed_by(value.re, sign), signed_by(value.im, sign)};
}

__device__ inline void read_sweep(const Complex* table, const Word* step, const Word* columns, Complex& zero, Complex& one) {
    const Word at_one = step[READ_AT_ONE], count = Word(1) << step[READ_BITS];
    zero = one = {0, 0};
#pragma unroll 1
    for (Word index = 1, term = 0; index <= count; term ^= columns[__ffsll(index++) - 1]) {
        zero = zero + entry_of(table, term);
        one = one + with_sign(entry_of(table, term ^ at_one), term ^ at_one);
    }
}

__device__ inline void merge_sweep(const Complex* table, Complex* target, const Word* step, const Word* columns, Complex low, Complex high) {
    const Word count = Word(1) << step[WIDTH], first = step[FIRST_SUMMED], second = step[SECOND_SUMMED];
    const int terms = 1 << step[SUMMED_BITS];
    for (Word index = 1, base = 0; index <= count; base ^= columns[__ffsll(index++) - 1], target += 32) {
        Complex sum = {0, 0};
#pragma unroll 1
        for (int k = 0; k < terms; ++k) {
            const Word term = base ^ (k & 1 ? first : 0) ^ (k & 2 ? second : 0);
            sum = plus_product(sum, entry_of(table, term), term & LEAF_BIT ? with_sign(high, term) : low);
        }
        *target = sum;
    }
}

// A thread is a shot, and has two tables of `entries` in `slabs`.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS, 4)
sweep_shots(Complex* slabs, Word entries, Bits* rows, Word words, const Word* plan, const double* numbers, Word start,
            const int* listed, const Bits* counts, int* flags) {
    const Shots shots = {rows, words, plan, numbers, start};
    const ShotRecord& at = shots.record();
    const Word thread = Word(blockIdx.x) * blockDim.x + threadIdx.x;
    Complex *table = slabs + thread / 32 * 64 * entries + thread % 32, *target = table + 32 * entries;
    EACH(place, Word(counts[LISTED])) {
        Shot<REAL> shot = {shots, listed[place], flags + thread, int(gridDim.x * blockDim.x)};
        *table = {1, 0};
        for (int leaf = 0; leaf < at.leaves; ++leaf) {
            const Word *step = plan + at.steps + (COLUMNS + 1) * leaf, *columns = plan + at.columns + step[COLUMNS];
            const unsigned turns = LINE * unsigned(step[TURNS]);
            Complex zero = {1, 0}, one = {0, 0};
            shot.arrive(leaf);
            if (step[KIND_OF_STEP] == READS) read_sweep(table, step, columns, zero, one);
            // So the amplitude so far keeps magnitude 1.
            const REAL scale = step[KIND_OF_STEP] == STAYS ? 1 : rsqrt(shot.draw(leaf, zero, turned(one, turns)));
            shot.leave(leaf);
            merge_sweep(table, target, step, columns + step[READ_BITS] + 1, shot.weight(0) * scale, turned(shot.weight(1), turns) * scale);
            Complex* const made = target;
            target = table, table = made;
        }
    }
}

// For a tour: from the tables `read` (members, 2) to the leaf's `own`, for the listed shots from `first` on.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
draw_leaf(const Complex* read, Complex* own, Bits* rows, Word words, const Word* plan, const double* numbers, Word start,
          const int* listed, Word first, Word members, Word leaf, int* flags) {
    const Shots shots = {rows, words, plan, numbers, start};
    const ShotRecord& at = shots.record();
    const auto row_times = [&](Word matrices, int row, Exact low, Exact high) {
        const double* own = numbers + matrices + 8 * leaf + 4 * row;
        return Exact{own[0], own[1]} * low + Exact{own[2], own[3]} * high;
    };
    EACH(member, members) {
        Shot<double> shot = {shots, listed[first + member], flags + member, int(members)};
        shot.arrive(int(leaf));
        if (plan[at.is_movable + leaf]) {
            const Exact low = {read[2 * member].re, read[2 * member].im}, high = {read[2 * member + 1].re, read[2 * member + 1].im};
            shot.draw(int(leaf), row_times(at.readers, 0, low, high), row_times(at.readers, 1, low, high));
        }
        shot.leave(int(leaf));
        for (int row = 0; row < 2; ++row) {
            const Exact entry = row_times(at.writers, row, shot.weight(0), shot.weight(1));
            own[2 * member + row] = {REAL(entry.re), REAL(entry.im)};
        }
    }
}

// Add the moves to the outputs, reject the last shots, and count.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
finish_frames(Bits* rows, Word words, const Word* plan, const double* numbers, Word start, Bits* accepted, Bits* counts) {
    const Shots shots = {rows, words, plan, numbers, start};
    const ShotRecord& at = shots.record();
    EACH(word, words) {
        for (const Word* step = plan + at.after; step < plan + at.after + 3 * at.steps_after; step += 3) {
            shots.row(step[1], word) ^= shots.row(step[2], word);
        }
        const Bits left = accepted[word] &= shots.quiet(word, at.late, at.late_count);
        atomicAdd(counts + ACCEPTED, Bits(__popcll(left)));
        atomicAdd(counts + ERRORS, Bits(__popcll(left & ~shots.quiet(word, at.errors, at.error_count))));
    }
}

// `packed` (columns, shots) gets the bits of `count` rows from `first` on, 32 to a number.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
pack_shots(const Bits* rows, Word words, Word first, Word count, int* packed) {
    EACH(shot, 64 * words) {
        for (Word low = 0; low < count; low += 32) {
            unsigned bits = 0;
            for (Word row = low; row < min(low + 32, count); ++row) {
                bits |= unsigned(rows[(first + row) * words + shot / 64] >> shot % 64 & 1) << row % 32;
            }
            packed[low / 32 * 64 * words + shot] = int(bits);
        }
    }
}

// The kernel that follows a Recipe, which recipe.py describes. A thread is a member. It works in double precision.

struct RecipeRow {
    Word source, kind, first_mask, last_mask;
};

__device__ inline double larger_part(Exact value) { return fmax(fabs(value.re), fabs(value.im)); }

// The power of two to divide by, if the size is not within a factor `allowed` of 1.
__device__ inline int stray(double size, double allowed) {
    return size == 0 || (size * allowed > 1 && size < allowed) ? 0 : max(ilogb(size) + 1, -1000);
}

// One member's sources, among those of the others.
struct Sources {
    Exact* own;
    Word batch;

    __device__ Exact& operator()(Word source, int x) const { return own[(2 * source + x) * batch]; }
};

// Returns the power of two by which the folds have been divided.
__device__ inline Word make_sources(Sources sources, const double* angles, Word count, Word plain, const Word* operands,
                                    const Exact* tensors, Word folds) {
    for (Word i = 0; i < count; ++i) {
        // cospi and sinpi reduce their argument exactly, with no table and no stack.
        const double half_turns = angles[i] * 0.15915494309189535, lost = fma(angles[i], 0.15915494309189535, -half_turns);
        const double rest = 3.141592653589793 * fma(angles[i], -9.839338337591243e-18, lost);
        const double cosine = cospi(half_turns), sine = sinpi(half_turns);
        sources(i, 0) = {i < count - plain ? cosine - rest * sine : 1, 0};
        sources(i, 1) = {i < count - plain ? sine + rest * cosine : angles[i], 0};
    }
    Word shift = 0;
    for (Word fold = 0; fold < folds; ++fold) {
        const Word u = operands[2 * fold], v = operands[2 * fold + 1];
        Exact made[2];
        for (int x = 0; x < 2; ++x) {
            const Exact* t = tensors + 8 * fold + 4 * x;
            made[x] = sources(u, 0) * (t[0] * sources(v, 0) + t[1] * sources(v, 1)) +
                      sources(u, 1) * (t[2] * sources(v, 0) + t[3] * sources(v, 1));
        }
        const int own = stray(fmax(larger_part(made[0]), larger_part(made[1])), 16);
        for (int x = 0; x < 2; ++x) sources(count + fold, x) = made[x] * ldexp(1.0, -own);
        shift += own;
    }
    return shift;
}

// Fills `leaves` (varying leaves, batch, 2), and each member's factor and exponent, less the global phase. With no
// angles, the rows' sources are not used: the host has then put the batch's one set of angles into `weights`.
extern "C" __global__ void __launch_bounds__(MEMBER_THREADS)
make_weights(Complex* leaves, Exact* factors, Word* exponents, Word batch, Word members, const Word* bits, Word words,
             const Exact* weights, const RecipeRow* rows, Word row_count, const Word* masks, const double* angles,
             Word angle_count, Word plain, const Word* operands, const Exact* tensors, Word folds, Exact* scratch) {
    for (Word member = Word(blockIdx.x) * blockDim.x + threadIdx.x; member < members; member += gridDim.x * blockDim.x) {
        const Sources sources = {scratch + member, batch};
        const Word* own_bits = bits + member * words;
        Word exponent = angle_count ? make_sources(sources, angles + member * angle_count, angle_count, plain, operands, tensors, folds) : 0;
        Exact factor = {1, 0};
        for (Word i = 0; i < row_count; ++i) {
            const RecipeRow row = rows[i];
            Exact low = weights[4 * i], high = weights[4 * i + 1];
            if (angle_count && row.source >= 0) {
                low = low * sources(row.source, 0) + weights[4 * i + 2] * sources(row.source, 1);
                high = high * sources(row.source, 0) + weights[4 * i + 3] * sources(row.source, 1);
            }
            Word word = 0;
            for (Word mask = row.first_mask; mask < row.last_mask; ++mask) word ^= own_bits[masks[2 * mask]] & masks[2 * mask + 1];
            if (__popcll(word) & 1) {
                const Exact other = low;
                low = row.kind == SWAPS ? high : low;
                high = row.kind == SWAPS ? other : high * -1.0;
            }
            if (row.kind < 0) {
                leaves[2 * (i * batch + member)] = {REAL(low.re), REAL(low.im)};
                leaves[2 * (i * batch + member) + 1] = {REAL(high.re), REAL(high.im)};
            } else {
                factor = factor * (own_bits[row.kind >> 6] >> (row.kind & 63) & 1 ? high : low);
                if (const int own = stray(larger_part(factor), 1e12)) factor = factor * ldexp(1.0, -own), exponent += own;
            }
        }
        factors[member] = factor, exponents[member] = exponent;
    }
}

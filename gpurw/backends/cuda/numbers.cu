// What all the kernels share. source.py puts the records of the encodings before this file, and the kernels after it.
//
// REAL is float or double. INDEX holds an index into a table: 32 bits save about 5% of the instructions, and 64
// are taken for larger tables. No header is included, so NVRTC needs none. Block sizes are powers of two, at least a warp.

template <typename Real>
struct alignas(2 * sizeof(Real)) Pair {
    Real re, im;
};
typedef Pair<REAL> Complex;
typedef Pair<double> Exact;

#define ON_PAIRS template <typename Real> __device__ inline Pair<Real>
ON_PAIRS operator+(Pair<Real> a, Pair<Real> b) { return {a.re + b.re, a.im + b.im}; }
ON_PAIRS operator-(Pair<Real> a, Pair<Real> b) { return {a.re - b.re, a.im - b.im}; }
ON_PAIRS operator*(Pair<Real> a, Real b) { return {a.re * b, a.im * b}; }
ON_PAIRS operator*(Pair<Real> a, Pair<Real> b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

__device__ inline Complex plus_product(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
__device__ inline REAL plus_product(REAL sum, REAL a, REAL b) { return sum + a * b; }

// The highest 32 bits of a number: its sign, its exponent, and some digits. Work on them is integer work, which
// matters where double precision is slow.
__device__ inline unsigned high_word(float value) { return __float_as_uint(value); }
__device__ inline unsigned high_word(double value) { return __double2hiint(value); }
__device__ inline float with_high_word(float, unsigned word) { return __uint_as_float(word); }
__device__ inline double with_high_word(double value, unsigned word) { return __hiloint2double(word, __double2loint(value)); }
constexpr unsigned SIGN = 1u << 31;

// Negated if the highest bit of `word` is set.
__device__ inline REAL signed_by(REAL value, unsigned word) { return with_high_word(value, high_word(value) ^ (word & SIGN)); }

// The size of the largest part so far, as a high word.
__device__ inline unsigned larger(unsigned largest, REAL value) { return max(largest, high_word(value) & ~SIGN); }
__device__ inline unsigned larger(unsigned largest, Complex value) { return larger(larger(largest, value.re), value.im); }

// As frexp gives it, for a size that is not zero.
__device__ inline int exponent_of(unsigned size) { return sizeof(REAL) == 4 ? int(size >> 23) - 126 : int(size >> 20) - 1022; }

// The words that follow a record.
template <typename Next, typename Record>
__device__ inline const Next* after(const Record* record, Word count = 1) {
    return reinterpret_cast<const Next*>(record + count);
}

/* ---- Numbers side by side ----
 * `floats` and `reals` are vectors where the compiler offers them for x86-64 or for NEON, and else plain numbers. The
 * same lines serve both, and add in the same order, so the results are the same to the bit. */

#include <stdint.h>

/* The search's precision. The check does not depend on it. */
#ifdef SINGLE
typedef float real;
#define REAL_MAX FLT_MAX
#else
typedef double real;
#define REAL_MAX DBL_MAX
#endif

#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 64") /* it keeps a loop's sums in registers, even under -Os */
#else
#define UNROLLED
#endif

#if defined(__GNUC__) && (defined(__SSE2__) || defined(__ARM_NEON)) && !defined(PG_NO_VECTORS)
#ifdef __AVX2__
#define WIDEST 32 /* bytes */
#else
#define WIDEST 16
#endif
#define VECTOR(bytes) __attribute__((vector_size((bytes) < WIDEST ? (bytes) : WIDEST), aligned(4), may_alias))
#define ALIGNED __attribute__((aligned(WIDEST)))
#else
#define VECTOR(bytes)
#define ALIGNED
#endif

typedef float floats VECTOR(32);
typedef int32_t verdicts VECTOR(32); /* of a comparison of `floats`: the lowest bit of each is the answer */
typedef real reals VECTOR(4 * sizeof(real));

/* How many of them make a block of rows, a row of the solver's, and four numbers. */
enum {
    IN_BLOCK = LANES * sizeof(float) / sizeof(floats),
    IN_ROW = ND * sizeof(real) / sizeof(reals),
    IN_FOUR = 4 * sizeof(real) / sizeof(reals)
};

static inline real total(const real *four) { return (four[0] + four[2]) + (four[1] + four[3]); }

/* The rest take rows of ND entries. */
static inline real wide_dot(const real *a, const real *b)
{
    const reals *left = (const reals *)a, *right = (const reals *)b;
    union {
        reals wide[IN_FOUR];
        real one[4];
    } sum;
    UNROLLED for (int i = 0; i < IN_FOUR; i++) sum.wide[i] = left[i] * right[i];
    UNROLLED for (int i = IN_FOUR; i < IN_ROW; i++) sum.wide[i % IN_FOUR] += left[i] * right[i];
    return total(sum.one);
}

static inline void wide_copy(real *to, const real *from)
{
    UNROLLED for (int i = 0; i < IN_ROW; i++) ((reals *)to)[i] = ((const reals *)from)[i];
}

static const real ZEROS[ND] = {0};

/* to = from + the sum of `count` consecutive rows, each times its weight. */
static inline void combine(real *to, const real *from, const real *weight, const void *rows, int count)
{
    const reals *row = (const reals *)rows;
    reals sum[IN_ROW];
    UNROLLED for (int i = 0; i < IN_ROW; i++) sum[i] = ((const reals *)from)[i];
    for (int j = 0; j < count; j++) {
        UNROLLED for (int i = 0; i < IN_ROW; i++) sum[i] += weight[j] * row[j * IN_ROW + i];
    }
    UNROLLED for (int i = 0; i < IN_ROW; i++) ((reals *)to)[i] = sum[i];
}


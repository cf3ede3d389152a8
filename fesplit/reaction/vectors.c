/* Vectors of doubles as wide as the CPU's registers. Each lane is one node. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX__)
#include <immintrin.h>
#endif
#if defined(__AVX512F__)
#define W 8
#elif defined(__AVX__)
#define W 4
#else
#define W 2
#endif

typedef double vec __attribute__((vector_size(8 * W)));
typedef int64_t mask __attribute__((vector_size(8 * W)));

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 8") EACH(i, n)

INLINE vec all(double x) { return x - (vec){0}; }
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE int any(mask m) {
#if W == 8
  return _mm512_test_epi64_mask((__m512i)m, (__m512i)m);
#elif W == 4
  return _mm256_movemask_pd((__m256d)m);
#else
  return (m[0] | m[1]) != 0;
#endif
}
INLINE mask is_finite(vec x) { return (mask)(x - x == 0); }
INLINE vec or_zero(vec x) { return pick(is_finite(x), x, all(0)); }
INLINE vec smaller(vec a, vec b) { return pick((mask)(a < b), a, b); }
INLINE vec larger(vec a, vec b) { return pick((mask)(a > b), a, b); }

/* A short last batch repeats its last node. */
INLINE vec load(const double *from, int count) {
  vec x;
  if (count == W) memcpy(&x, from, sizeof x);
  else EACH(l, W) x[l] = from[l < count ? l : count - 1];
  return x;
}
INLINE void store(double *to, vec x, int count) {
  if (count == W) memcpy(to, &x, sizeof x);
  else EACH(l, count) to[l] = x[l];
}

/* The operations of an expression graph. As in NumPy, min and max hand a NaN on. */
INLINE vec op_add(vec a, vec b) { return a + b; }
INLINE vec op_mul(vec a, vec b) { return a * b; }
INLINE vec op_div(vec a, vec b) { return a / b; }
INLINE vec op_abs(vec a) { return (vec)((mask)a & INT64_MAX); }
INLINE vec op_min(vec a, vec b) { return pick((mask)(a < b) | (mask)(a != a), a, b); }
INLINE vec op_max(vec a, vec b) { return pick((mask)(a > b) | (mask)(a != a), a, b); }
INLINE vec op_less(vec a, vec b) { return pick((mask)(a < b), all(1), all(0)); }
INLINE vec op_equal(vec a, vec b) { return pick((mask)(a == b), all(1), all(0)); }
INLINE vec op_select(vec c, vec a, vec b) { return pick((mask)(c != 0), a, b); }

/* glibc has vector versions of these functions, but declares them only under -ffast-math. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED(f) __attribute__((simd("notinbranch"))) double f(double);
#if __GLIBC_PREREQ(2, 22)
VECTORISED(exp) VECTORISED(log) VECTORISED(sin) VECTORISED(cos)
#endif
#if __GLIBC_PREREQ(2, 35)
VECTORISED(tan) VECTORISED(sinh) VECTORISED(cosh) VECTORISED(tanh) VECTORISED(atan) VECTORISED(erf)
#endif
#endif

#define UNARY(f) \
  INLINE vec op_##f(vec a) { vec y; _Pragma("omp simd") EACH(l, W) y[l] = f(a[l]); return y; }
#define BINARY(f) \
  INLINE vec op_##f(vec a, vec b) { vec y; EACH(l, W) y[l] = f(a[l], b[l]); return y; }
UNARY(sqrt) UNARY(log) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(sinh) UNARY(cosh)
UNARY(tanh) UNARY(asin) UNARY(acos) UNARY(atan) UNARY(erf) BINARY(pow) BINARY(atan2)
UNARY(floor)

/* A steep switch overflows in most lanes, and glibc would take those one by one. */
INLINE vec op_exp(vec a) {
  mask extreme = (mask)(op_abs(a) > 746);
  vec y, x = pick(extreme, all(0), a);
  _Pragma("omp simd") EACH(l, W) y[l] = exp(x[l]);
  return pick(extreme, pick((mask)(a > 0), all(INFINITY), all(0)), y);
}

/* A table has the rows (x, y, the slope from there on). Count those that start at or before x. */
INLINE int rows_before(const double *table, int rows, double x) {
  int low = 0;
  while (low < rows) {
    int middle = (low + rows) / 2;
    if (table[3 * middle] <= x) low = middle + 1;
    else rows = middle;
  }
  return low;
}

static vec op_table(const double *table, int rows, vec x) {
  EACH(l, W) {
    int count = rows_before(table, rows, x[l]);
    const double *row = table + 3 * (count ? count - 1 : 0);
    x[l] = row[1] + (count ? row[2] : 0) * (x[l] - row[0]);
  }
  return x;
}

static vec op_slope(const double *table, int rows, vec x) {
  EACH(l, W) {
    int count = rows_before(table, rows, x[l]);
    x[l] = count ? table[3 * count - 1] : 0;
  }
  return x;
}

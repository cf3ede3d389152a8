/* Passes over whole states, for which NumPy would read the memory several times. */
#include <math.h>
#include <stdint.h>

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
/* So many entries of each row stay in the first cache. */
#define PIECE 256

/* Set out = weights · rows, for the shapes (count, depth) and (depth, size). */
void combine(int64_t count, int64_t depth, int64_t size, const double *weights, const double *rows,
             double *restrict out) {
  typedef double four __attribute__((vector_size(32), aligned(8)));
  int64_t i = 0;
  for (; i + 16 <= size; i += 16) EACH(k, count) {
    four sums[4] = {0};
    EACH(j, depth) if (weights[k * depth + j] != 0)
      EACH(l, 4) sums[l] += weights[k * depth + j] * ((const four *)(rows + j * size + i))[l];
    EACH(l, 4) ((four *)(out + k * size + i))[l] = sums[l];
  }
  for (; i < size; i++) EACH(k, count) {
    double sum = 0;
    EACH(j, depth) if (weights[k * depth + j] != 0) sum += weights[k * depth + j] * rows[j * size + i];
    out[k * size + i] = sum;
  }
}

/* Raise each norm to the largest |error| / (absolute + relative min(|u|, cap)) in a span of entries.
 * Magnitudes have the order of their bits, in which a NaN comes last. */
void measure(int64_t count, const double **errors, const double *u, int64_t start, int64_t stop,
             double absolute, double relative, double cap, int64_t *norms) {
  for (double weights[PIECE]; start < stop; start += PIECE) {
    int64_t size = stop - start < PIECE ? stop - start : PIECE;
    EACH(i, size) {
      double value = fabs(u[start + i]);
      weights[i] = 1 / (absolute + relative * (value > cap ? cap : value));
    }
    EACH(k, count) {
      int64_t most = norms[k];
      EACH(i, size) {
        union { double value; int64_t bits; } x = {fabs(errors[k][start + i] * weights[i])};
        most = x.bits > most ? x.bits : most;
      }
      norms[k] = most;
    }
  }
}

/* For each span, set the largest value of u and of -u, and the largest |u - first| and |u - last|.
 * A NaN in u makes all four infinite. */
void extents(int64_t count, const int64_t *spans, const double *u, const double *first,
             const double *last, double *out) {
  EACH(k, count) {
    double high = -INFINITY, depth = -INFINITY, far = 0, near = 0, poison = 0;
#pragma omp simd reduction(max : high, depth, far, near, poison)
    for (int64_t i = spans[2 * k]; i < spans[2 * k + 1]; i++) {
      double x = u[i], a = fabs(x - first[i]), b = fabs(x - last[i]), lost = x != x;
      high = x > high ? x : high, depth = -x > depth ? -x : depth;
      far = a > far ? a : far, near = b > near ? b : near, poison = lost > poison ? lost : poison;
    }
    double found[] = {high, depth, far, near};
    EACH(j, 4) out[4 * k + j] = poison ? INFINITY : found[j];
  }
}

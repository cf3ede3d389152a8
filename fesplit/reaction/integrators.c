/* Integrates y' = f(y, t) - q(t) at each node, with steps and a method of the node's own.
 *
 * The generated part above defines N (species), DATA (arrays over the nodes), POLES, the tableaux,
 * the sparsity patterns, rate(), jacobian() and divisors(). No lane depends on another, so the
 * partition does not change a result.
 */

/* A stage waits for the one before it, so the CPU is kept busy by a team of batches in turn. */
#define TEAM (N <= 4 ? 8 : 2)
#define EACH_BATCH(b) for (Batch **p = team, *b; p < team + size && (b = *p, 1); p++)

typedef struct {
  vec y[N], q[MAX_TERMS][N], data[DATA + 1];
  vec atol[N];
  vec s;       /* time since the start */
  vec h;       /* next step */
  mask open;   /* lanes that have not reached the end */
  mask active; /* those of them that the current method advances */
  mask tries;  /* steps attempted */
  vec step, inverse, k[7][N], next[N], J[N][N], dt[N]; /* the attempt under way */
  mask jumps;
  int surveyed; /* whether k[0], J and dt belong to y, and J is not factored yet */
} Batch;

typedef struct {
  const double *numbers, *atol; /* N absolute tolerances, and N caps of the relative one */
  double start, tau, rtol, low, high, pace; /* f sees times in [low, high]; pace is 1 / tau */
  int terms, attempts;                      /* of the polynomial q; the most for a node */
} Task;

INLINE vec now(const Task *task, vec s) {
  return smaller(larger(task->start + s, all(task->low)), all(task->high));
}

INLINE void subtract_q(const Batch *b, const Task *task, vec s, vec *k) {
  vec power = all(1), x = s * task->pace;
  EACH(m, task->terms) {
    EACH(i, N) k[i] -= power * b->q[m][i];
    power *= x;
  }
}

INLINE void slope(const Batch *b, const Task *task, const vec *y, vec s, vec *k) {
  rate(y, b->data, task->numbers, now(task, s), k);
  subtract_q(b, task, s, k);
}

/* Compute J, dt and the slope k[0] at y, which share most of their work. */
INLINE void linearise(Batch *b, const Task *task) {
  jacobian(b->y, b->data, task->numbers, now(task, b->s), b->k[0], b->J, b->dt);
  subtract_q(b, task, b->s, b->k[0]);
  b->surveyed = 1;
}

/* Visit the columns of a row in one of the sparsity patterns. */
#define EACH_IN(j, pattern, i) \
  for (int at = pattern##_STARTS[i], j; at < pattern##_STARTS[i + 1] && (j = pattern[at], 1); at++)

/* An estimate of the spectral radius that does not depend on the units of the species.
 *
 * It counts what acts on those that are `shared` with the linear system, or on all without that
 * list. Another species that relaxes fast passes on only the product of its slopes over its rate.
 */
INLINE vec radius(vec J[N][N], const double *shared) {
  vec largest = all(0);
  EACH(i, N) if (!shared || shared[i]) {
    vec sum = op_abs(J[i][i]);
    EACH_IN(j, LOOPS, i) {
      vec loop = op_abs(J[i][j] * J[j][i]), root = op_sqrt(loop);
      sum += !shared || shared[j] ? root : smaller(loop / op_abs(J[j][j]), root);
    }
    largest = larger(largest, sum);
  }
  return largest;
}

/* Tell which lanes are stiff, and raise the absolute tolerance to the rounding errors of f. */
INLINE mask survey(Batch *b, const Task *task) {
  vec(*J)[N] = b->J;
  linearise(b, task);
  EACH(i, N) {
    b->atol[i] = all(task->atol[i]);
    if (N == 1) continue;
    vec terms = op_abs(J[i][i] * b->y[i]);
    EACH_IN(j, LOWER, i) terms += op_abs(J[i][j] * b->y[j]);
    EACH_IN(j, UPPER, i) terms += op_abs(J[i][j] * b->y[j]);
    b->atol[i] += ROUNDING * terms / (task->pace + op_abs(J[i][i]));
  }
  vec rho = radius(J, NULL);
  return (mask)(rho * (task->tau - b->s) > STIFF) & (mask)(rho * b->h > 1);
}

/* A term like u / (K + u) looks the same on both sides of its pole, so a step across the pole can
 * pass the error test by chance. Such a step has to pass a far harder test, which a removable
 * singularity still does. */
INLINE vec distrust(const Batch *b, const Task *task) {
  vec before[POLES + 1], after[POLES + 1], weight = all(1);
  divisors(b->y, b->data, task->numbers, now(task, b->s), before);
  divisors(b->next, b->data, task->numbers, now(task, b->s + b->step), after);
  EACH(i, POLES) weight = pick((mask)(before[i] * after[i] < 0), all(task->rtol / 1e-14), weight);
  return weight;
}

/* The error in units of the tolerance; infinite if the step left the reals. */
INLINE vec measure(const Batch *b, const Task *task, const vec *error) {
  vec worst = all(0), poison = all(0), timing = TIMING * b->s / b->step;
  EACH(i, N) {
    vec size = larger(op_abs(b->y[i]), op_abs(b->next[i])), cap = all(task->atol[N + i]);
    size = b->atol[i] + task->rtol * pick((mask)(size > cap), cap, size);
    size += timing * op_abs(b->next[i] - b->y[i]);
    worst = larger(worst, op_abs(error[i]) / size);
    poison += error[i] + b->next[i];
  }
  return pick(is_finite(poison), worst * distrust(b, task), all(INFINITY));
}

/* Take or reject the attempt in the active lanes, and return those that took it. */
INLINE mask judge(Batch *b, const Task *task, vec error) {
  mask taken = b->active & (mask)(error <= 1);
  EACH(i, N) b->y[i] = pick(taken, b->next[i], b->y[i]);
  b->open &= ~(taken & (mask)(b->step >= task->tau - b->s));
  b->s = pick(taken, b->s + b->step, b->s);
  b->tries -= b->active, b->surveyed = 0;
  b->active &= b->open;
  if (any(b->active)) {
    vec factor = 0.85 / op_sqrt(op_sqrt(error + 1e-4));
    b->h = pick(b->active, b->step * larger(factor, all(0.15)), b->h);
  }
  return taken;
}

/* Lanes whose step no longer moves the time, or that have used up their attempts. */
INLINE mask stuck(const Batch *b, const Task *task) {
  return (mask)(b->h < 1e-14 * b->s + 1e-40 * task->tau) | (mask)(b->tries > task->attempts);
}

/* Drop the batches without active lanes, and return how many stay. */
INLINE int regroup(Batch **team, int size) {
  int kept = 0;
  EACH_BATCH(b) if (any(b->active)) team[kept++] = b;
  return kept;
}

static void run_explicit(Batch **team, int size, const Task *task) {
  for (int round = 1; (size = regroup(team, size)); round++) {
    EACH_BATCH(b) b->step = smaller(b->h, task->tau - b->s);
    UNROLLED(stage, 6) EACH_BATCH(b) {
      vec y[N];
      EACH(i, N) {
        vec sum = EXPLICIT_A[stage + 1][0] * b->k[0][i];
        UNROLLED(j, stage) sum += EXPLICIT_A[stage + 1][j + 1] * b->k[j + 1][i];
        y[i] = b->y[i] + b->step * sum;
        if (stage == 5) b->next[i] = y[i];
      }
      slope(b, task, y, b->s + EXPLICIT_TIMES[stage + 1] * b->step, b->k[stage + 1]);
    }
    EACH_BATCH(b) {
      vec error[N];
      EACH(i, N) {
        vec sum = EXPLICIT_ERROR[0] * b->k[0][i];
        UNROLLED(j, 5) sum += EXPLICIT_ERROR[j + 2] * b->k[j + 2][i];
        error[i] = b->step * sum;
      }
      mask taken = judge(b, task, measure(b, task, error));
      if (!any(b->active)) continue;
      b->active &= ~stuck(b, task);
      EACH(i, N) b->k[0][i] = pick(taken, b->k[6][i], b->k[0][i]);
      if (round % 4 == 0) b->active &= ~survey(b, task);
    }
  }
}

/* Overwrite J by the LU factors of shift - J, with the pivots inverted. There is no pivoting: a
 * bad pivot shows as a large error, and a smaller step makes the diagonal dominate. Returns the
 * lanes with a negative determinant, where the step would jump over a growing mode. */
INLINE mask factor(vec J[N][N], vec shift) {
  mask negative = {0};
  EACH(k, N) {
    int i = ORDER[k];
    J[i][i] = shift - J[i][i];
    EACH_IN(j, LOWER, i) J[i][j] = -J[i][j];
    EACH_IN(j, UPPER, i) J[i][j] = -J[i][j];
    EACH_IN(p, LOWER, i) {
      J[i][p] *= J[p][p];
      EACH_IN(j, UPPER, p) J[i][j] -= J[i][p] * J[p][j];
    }
    negative ^= (mask)(J[i][i] < 0);
    J[i][i] = 1 / J[i][i];
  }
  return negative;
}

INLINE void substitute(vec LU[N][N], vec *x) {
  EACH(k, N) {
    int i = ORDER[k];
    EACH_IN(j, LOWER, i) x[i] -= LU[i][j] * x[j];
  }
  for (int k = N - 1; k >= 0; k--) {
    int i = ORDER[k];
    EACH_IN(j, UPPER, i) x[i] -= LU[i][j] * x[j];
    x[i] *= LU[i][i];
  }
}

static void run_rosenbrock(Batch **team, int size, const Task *task) {
  while ((size = regroup(team, size))) {
    EACH_BATCH(b) {
      b->step = smaller(b->h, task->tau - b->s);
      b->inverse = 1 / b->step;
      if (!b->surveyed) linearise(b, task);
      vec power = all(task->pace);
      for (int m = 1; m < task->terms; m++, power *= b->s * task->pace)
        EACH(i, N) b->dt[i] -= (double)m * power * b->q[m][i];
      b->jumps = factor(b->J, b->inverse / ROSENBROCK_GAMMA);
    }
    UNROLLED(stage, 6) EACH_BATCH(b) {
      vec y[N], k[N];
      EACH(i, N) {
        y[i] = b->y[i];
        UNROLLED(j, stage) y[i] += ROSENBROCK_A[stage][j] * b->k[j][i];
      }
      if (stage) slope(b, task, y, b->s + ROSENBROCK_TIMES[stage] * b->step, k);
      else EACH(i, N) k[i] = b->k[0][i];
      EACH(i, N) {
        vec sum = all(0);
        UNROLLED(j, stage) sum += ROSENBROCK_C[stage][j] * b->k[j][i];
        k[i] += b->inverse * sum + ROSENBROCK_D[stage] * b->step * b->dt[i];
      }
      substitute(b->J, k);
      EACH(i, N) b->k[stage][i] = k[i];
      if (stage == 5) EACH(i, N) b->next[i] = y[i] + k[i];
    }
    EACH_BATCH(b) {
      judge(b, task, pick(b->jumps, all(INFINITY), measure(b, task, b->k[5])));
      b->active &= ~stuck(b, task);
    }
  }
}

INLINE int lanes_left(int64_t n, int64_t at) { return n - at < W ? (int)(n - at) : W; }

INLINE void fill(Batch *b, int64_t n, int64_t at, int count, const double *w, const double **data) {
  EACH(i, N) b->y[i] = load(w + i * n + at, count);
  EACH(i, DATA) b->data[i] = load(data[i] + at, count);
}

/* Advance w, of shape (N, n), by tau. Returns -1, or the node that gets stuck earliest; that node
 * then holds its last value. report: explicit steps, Rosenbrock steps, and the node's time. */
int64_t advance(int64_t n, double *w, const double **q, int terms, const double **data,
                const double *numbers, double start, double tau, double rtol, double low,
                double high, int attempts, const double *atol, double *report) {
  Task task = {numbers, atol, start, tau, rtol, low, high, 1 / tau, terms, attempts};
  int64_t failed = -1, wasted = 0;
  mask lanes, explicit_steps = {0}, all_steps = {0};
  EACH(l, W) lanes[l] = l;
  for (int64_t first = 0; first < n; first += TEAM * W) {
    Batch batches[TEAM], *team[TEAM];
    int size = 0;
    for (int64_t at = first; at < n && size < TEAM; at += W, size++) {
      int count = lanes_left(n, at);
      Batch *b = team[size] = batches + size;
      fill(b, n, at, count, w, data);
      EACH(m, terms) EACH(i, N) b->q[m][i] = load(q[m] + i * n + at, count);
      b->s = all(0), b->h = all(tau), b->open = (mask)(lanes < count), b->tries = (mask){0};
      b->active = b->open & ~survey(b, &task);
    }
    run_explicit(team, size, &task);
    EACH(g, size) {
      Batch *b = team[g] = batches + g;
      explicit_steps += b->tries;
      b->active = b->open & ~stuck(b, &task);
    }
    run_rosenbrock(team, size, &task);
    EACH(g, size) {
      const Batch *b = batches + g;
      int64_t at = first + g * W;
      all_steps += b->tries;
      EACH(i, N) store(w + i * n + at, b->y[i], lanes_left(n, at));
      if (!any(b->open)) continue;
      /* Later nodes need to be followed only as far as the earliest failure. */
      EACH(l, W) if (b->open[l]) {
        if (failed < 0 || b->s[l] < task.tau) failed = at + l, task.tau = b->s[l];
        wasted += b->tries[l];
      }
    }
    if (failed >= 0 && (task.tau == 0 || wasted > 100 * (int64_t)attempts)) break;
  }
  EACH(l, W) report[0] += explicit_steps[l], report[1] += all_steps[l] - explicit_steps[l];
  report[2] = start + task.tau;
  return failed;
}

/* Compute f and, unless `slopes` is null, its Jacobian. Returns the largest `radius`. */
double evaluate(int64_t n, const double *w, const double **data, const double *numbers, double t,
                double *f, double *slopes, const double *shared) {
  vec largest = all(0);
  for (int64_t at = 0; at < n; at += W) {
    int count = lanes_left(n, at);
    Batch b;
    vec k[N], J[N][N], dt[N];
    fill(&b, n, at, count, w, data);
    jacobian(b.y, b.data, numbers, all(t), k, J, dt);
    largest = larger(largest, radius(J, shared));
    EACH(i, N) store(f + i * n + at, k[i], count);
    if (slopes) EACH(i, N) EACH(j, N) store(slopes + (i * N + j) * n + at, J[i][j], count);
  }
  double result = 0;
  EACH(l, W) result = fmax(result, largest[l]);
  return result;
}

/* Classical RK4 on the age model. A vector holds eight runs (RUNS is 8) or one run's eight ages
 * (RUNS is 1). with_c.py writes model.h, which has the names and the tables of model.py.
 * Each run builds its own contact matrices. */
#include <math.h>

#include "model.h"

#if defined(__GLIBC__) && defined(__x86_64__) /* which has a vector form of it */
__attribute__((simd("notinbranch"))) double pow(double, double);
#endif

typedef double vec __attribute__((vector_size(64)));
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define AGES(a) for (int a = 0; a < RUNS; a++) /* the vectors that hold the eight ages */

#if RUNS == 8
typedef vec each; /* something of which a run has one */
#define OF_RUN(x, run) (x)[run]
#define BY_AGE(table, a) (table)[a]
#define AT_AGE(x, age) (x)[age]
#define YOUNGER(x, before) (before)
#define NEWBORN(a) ((a) == 0 ? 1.0 : 0.0)
INLINE each over_ages(vec x) { return x; }
#else
typedef double each;
#define OF_RUN(x, run) (x)
#define BY_AGE(table, a) (*(const vec *)(table))
#define AT_AGE(x, age) (x)[0][age]
#define YOUNGER(x, before) __builtin_shufflevector(x, (vec){0}, 8, 0, 1, 2, 3, 4, 5, 6)
#define NEWBORN(a) ((vec){1})
INLINE each over_ages(vec x) { return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7])); }
#endif

static const vec zero = {0};
typedef struct { vec cells[RUNS][2][STATES], counted[COUNTERS]; } state;
typedef vec matrix[8][RUNS]; /* by column: the age infecting, then the age infected */
typedef struct { vec leaving[RUNS]; each finding; double births, success; } inputs;

INLINE each multiply(const matrix left, const matrix right, matrix out) {
    vec total = zero;
    EACH(j, 8) AGES(a) {
        vec sum = zero;
        EACH(k, 8) sum += left[k][a] * AT_AGE(right[j], k);
        total += out[j][a] = sum;
    }
    return over_ages(total);
}

__attribute__((noinline))
static void contacts(const each *p, const matrix peers, int year, matrix out) {
    matrix power, next;
    EACH(j, 8) AGES(a) power[j][a] = out[j][a] =
        (peers[j][a] + p[family_mixing] * BY_AGE(FAMILY + 64 * year + 8 * j, a)) * SHARES[8 * year + j];
    for (int n = 0; n < SQUARINGS; n++) {
        const each scale = 1 / multiply(power, power, next);
        EACH(j, 8) AGES(a) power[j][a] = next[j][a] * scale;
    }
    const each scale = 1 / multiply(out, power, next);
    EACH(j, 8) AGES(a) out[j][a] *= scale;
}

/* One stage of a step of length h from y: the slope at x goes into `sum` and the next stage's x. */
INLINE void stage(const int n, state *restrict y, state *restrict x, state *restrict sum,
                  const each *restrict p, const matrix mixing, const inputs *restrict in) {
    const double h = 1.0 / STEPS_A_YEAR;
    const state *from = n == 0 ? y : x;
    vec pressure[RUNS], counted[COUNTERS] = {0}, aged[2][STATES] = {0};
    AGES(a) {
        vec both[STATES], power, exponent = zero + p[crowding];
        EACH(s, STATES) both[s] = from->cells[a][0][s] + from->cells[a][1][s];
        const vec room = BY_AGE(USUAL_SIZE, a) / (((both[0] + both[1]) + (both[2] + both[3])) +
            ((both[4] + both[5]) + (both[6] + both[7])) + (both[8] + both[9]));
#pragma omp simd simdlen(8)
        for (int i = 0; i < 8; i++) ((double *)&power)[i] = pow(((double *)&room)[i], ((double *)&exponent)[i]);
        pressure[a] = BY_AGE(INFECTIVITY, a) / BY_AGE(USUAL_SIZE, a) * (SHED) * power;
    }
#define ADVANCE(part, slope)                                                          \
    if (n == 3) y->part += h / 6 * (sum->part + (slope));                             \
    else sum->part = n ? sum->part + 2 * (slope) : (slope), x->part = y->part + (n == 2 ? h : h / 2) * (slope);
#define FLOW(source, target, rate) moved = (rate) * now[source], net[source] -= moved, net[target] += moved
#define DEATH(source, rate) moved = (rate) * now[source], net[source] -= moved, counted[tb_deaths] += moved
    AGES(a) {
        vec halves[2] = {0};
        EACH(j, 8) halves[j % 2] += mixing[j][a] * AT_AGE(pressure, j);
        const vec force = (halves[0] + halves[1]) * p[transmission];
        EACH(area, 2) {
            const vec *now = from->cells[a][area], risk = area ? force * p[country_risk] : force;
            const each found = area ? in->finding * p[country_detection] : in->finding;
            vec net[STATES], moved;
            EACH(s, STATES) {
                const vec ageing = BY_AGE(AGEING, a) * now[s];
                net[s] = YOUNGER(ageing, aged[area][s]) - in->leaving[a] * now[s];
                aged[area][s] = ageing;
            }
            net[naive] += NEWBORN(a) * (in->births * AREA_SHARES[area]);
            FLOW(recent, remote, BY_AGE(STABILISATION, a));
            FLOW(recent, minimal, p[progression] * BY_AGE(PROGRESSION, a)), counted[cases] += moved;
            FLOW(remote, minimal, p[reactivation]), counted[cases] += moved;
            FLOW(remote, cleared, p[clearance]);
            FLOW(recovered, subclinical, p[relapse]), counted[cases] += moved;
            FLOW(minimal, recovered, p[self_cure]);
            FLOW(minimal, subclinical, p[worsening]);
            FLOW(subclinical, minimal, p[regression]);
            FLOW(subclinical, clinical, p[symptom_onset]);
            FLOW(clinical, subclinical, p[regression]);
            FLOW(clinical, chronic, 0.15);
            FLOW(chronic, recovered, p[self_cure]);
            DEATH(clinical, 0.4), DEATH(chronic, 0.25), DEATH(treated, 0.08);
            FLOW(subclinical, treated, 0.1 * found), counted[notified] += moved;
            FLOW(clinical, treated, found), counted[notified] += moved;
            FLOW(chronic, treated, found), counted[notified] += moved;
            FLOW(treated, recovered, 2 * in->success);
            FLOW(treated, minimal, 1.5 * (1 - in->success));
            FLOW(treated, chronic, 0.5 * (1 - in->success));
            FLOW(naive, recent, risk);
            FLOW(remote, recent, risk * p[remote_risk]);
            FLOW(cleared, recent, risk * p[cleared_risk]);
            FLOW(recovered, recent, risk * p[cleared_risk]);
            EACH(s, STATES) { ADVANCE(cells[a][area][s], net[s]) }
        }
    }
    EACH(c, COUNTERS) { ADVANCE(counted[c], counted[c]) }
}

__attribute__((noinline))
static void a_year(state *restrict y, const each *restrict p, const matrix mixing, int year, each *odds) {
    inputs in[2 * STEPS_A_YEAR + 1]; /* at every half step */
    for (int j = 0; j <= 2 * STEPS_A_YEAR; j++) {
        const double part = j / (2.0 * STEPS_A_YEAR);
#define NOW(first, last) ((first) + part * ((last) - (first)))
        AGES(a) in[j].leaving[a] = zero + BY_AGE(AGEING, a) +
            NOW(BY_AGE(MORTALITY + 8 * year, a), BY_AGE(MORTALITY + 8 * year + 8, a));
        in[j].births = NOW(BIRTHS[year], BIRTHS[year + 1]);
        in[j].success = NOW(SUCCESS[year], SUCCESS[year + 1]);
        if (j) *odds *= exp(-DETECTION_SLOPE / (2 * STEPS_A_YEAR));
        in[j].finding = p[detection] / (1 + *odds);
    }
    state x, sum;
    for (const inputs *at = in; at < in + 2 * STEPS_A_YEAR; at += 2) {
        stage(0, y, &x, &sum, p, mixing, at);
        stage(1, y, &x, &sum, p, mixing, at + 1);
        stage(2, y, &x, &sum, p, mixing, at + 1);
        stage(3, y, &x, &sum, p, mixing, at + 2);
    }
}

/* `draws` has a row a parameter. `out` is by run, reported year and output.
 * gcc 12's own vectoriser gets this function's loops over lanes wrong. */
__attribute__((optimize("no-tree-vectorize")))
void solve(int runs, const double *draws, double *out) {
    for (int first = 0; first < runs; first += RUNS) {
        each p[PARAMETERS], odds;
        matrix peers, mixing;
        state y = {0};
        for (int r = 0; r < RUNS; r++) {
            const double *draw = draws + (first + r < runs ? first + r : first);
            for (int i = 0; i < PARAMETERS; i++) OF_RUN(p[i], r) = draw[i * runs];
            const double spread = OF_RUN(p[age_spread], r);
            OF_RUN(odds, r) = exp(DETECTION_SLOPE * (OF_RUN(p[detection_midpoint], r) - START));
            for (int i = 0; i < 64; i++) OF_RUN(AT_AGE(peers[i / 8], i % 8), r) =
                OF_RUN(p[background_mixing], r) + exp(-GAPS[i] / spread) / spread;
        }
        AGES(a) EACH(area, 2) EACH(s, STATES)
            y.cells[a][area][s] += BY_AGE(INITIAL + 16 * s + 8 * area, a);

        for (int year = 0; year < YEARS; year++) {
            contacts(p, peers, year, mixing);
            a_year(&y, p, mixing, year, &odds);
            const int row = year - (YEARS - REPORTED);
            if (row < 0) continue;
            vec totals[2 + COUNTERS] = {zero, zero, y.counted[0], y.counted[1], y.counted[2]};
            AGES(a) EACH(area, 2) EACH(s, STATES) {
                totals[0] += y.cells[a][area][s];
                if (s >= minimal && s <= chronic) totals[1] += y.cells[a][area][s];
            }
            EACH(i, 2 + COUNTERS) {
                const each output = over_ages(totals[i]);
                for (int r = 0; r < RUNS && first + r < runs; r++)
                    out[((first + r) * REPORTED + row) * (2 + COUNTERS) + i] = OF_RUN(output, r);
            }
        }
    }
}

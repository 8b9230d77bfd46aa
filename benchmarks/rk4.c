/* Classical RK4 on the Malawi equations, LANES runs at once. with_c.py writes model.h from the
 * table in malawi.py: the compartments, the constants and the list of flows. */
#include <math.h>

#include "model.h"

#if LANES == 1
typedef double real;
#define LANE(x, lane) (x)
#else
typedef double real __attribute__((vector_size(LANES * sizeof(double))));
#define LANE(x, lane) (x)[lane]
#endif

/* What does not depend on the state. New HIV infections are hiv_fixed + hiv_per_adult * adults. */
typedef struct {
    real beta, hiv_fixed, hiv_per_adult;
    double art;
} inputs;

static inline void change(const real *restrict y, const inputs *in, const double *restrict rate,
                          real *restrict out) {
    const real adults = ADULTS;
    const real tb = in->beta * (INFECTIOUS) / adults;
    const real hiv = (in->hiv_fixed + in->hiv_per_adult * adults) / (HIV_NEGATIVE);
    const double art = in->art;
    real net[STATES] = {0}, moved;
#define FLOW(source, target, per_person, is_case) \
    moved = (per_person) * y[source];             \
    net[source] -= moved;                         \
    net[target] += moved;                         \
    if (is_case) net[cases] += moved;
    FLOWS
#pragma GCC unroll 32
    for (int i = 0; i < STATES; i++) out[i] = net[i];
}

/* One step, given the inputs at its start, middle and end. */
static void step(real *restrict y, const inputs in[3], const double *rate) {
    const double h = 1.0 / STEPS_A_YEAR;
    real k1[STATES], k2[STATES], k3[STATES], k4[STATES], trial[STATES];
    change(y, &in[0], rate, k1);
    for (int i = 0; i < STATES; i++) trial[i] = y[i] + h / 2 * k1[i];
    change(trial, &in[1], rate, k2);
    for (int i = 0; i < STATES; i++) trial[i] = y[i] + h / 2 * k2[i];
    change(trial, &in[1], rate, k3);
    for (int i = 0; i < STATES; i++) trial[i] = y[i] + h * k3[i];
    change(trial, &in[2], rate, k4);
    for (int i = 0; i < STATES; i++) y[i] += h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
}

/* Write three outputs a run. `rate` has an entry a flow; `art` has one each half step. */
void solve(int runs, const double *betas, const double *scales, const double *rate,
           const double *art, double *out) {
    const double half = 0.5 / STEPS_A_YEAR;
    const real zero = {0};
    for (int first = 0; first < runs; first += LANES) {
        real y[STATES], beta = zero, scale = zero, growth = zero, half_step_growth = zero;
        for (int lane = 0; lane < LANES; lane++) {
            const int run = first + lane < runs ? first + lane : first;
            LANE(beta, lane) = betas[run];
            LANE(scale, lane) = scales[run];
            LANE(growth, lane) = pow(HIV_GROWTH * scales[run], 1.0 / 15);
            LANE(half_step_growth, lane) = pow(HIV_GROWTH * scales[run], half / 15);
        }
        for (int i = 0; i < STATES; i++) y[i] = zero + initial[i];

        for (int n = 0; n < YEARS * STEPS_A_YEAR; n++) {
            /* The whole step belongs to one year, so a year's end takes the left limit. */
            const int estimate = n / STEPS_A_YEAR - EARLY_YEARS;
            inputs in[3];
            for (int j = 0; j < 3; j++) {
                in[j] = (inputs){beta, zero, zero, art[2 * n + j]};
                if (estimate >= 0) {
                    in[j].hiv_per_adult = scale * (hiv_incidence[estimate] / 1000);
                } else {
                    if (j > 0) growth *= half_step_growth;
                    in[j].hiv_fixed = (growth - 1) * (HIV_SEED / (1 + (2 * n + j) * half));
                }
            }
            step(y, in, rate);
        }

        const real outputs[3] = {y[cases], ACTIVE, ON_ART};
        for (int lane = 0; lane < LANES && first + lane < runs; lane++)
            for (int i = 0; i < 3; i++) out[3 * (first + lane) + i] = LANE(outputs[i], lane);
    }
}

/* A closed loop around the generated kernel. The plant, the commands and the judge are this file's own, and work in
 * the user's units: of the kernel it uses only what pg.h declares. soak.py fills in the structures. */
#include "pg.c"

#include <math.h>
#include <stdint.h>
#include <string.h>

#define SOAK_MOST 64 /* states of the plant, hidden ones included */
#define SOAK_WIDTH (PG_INPUTS + SOAK_LOADS)

/* One region's linear plant, in effects. */
typedef struct {
    const double *A, *B, *c, *late;   /* x+ = A x + B [u; loads] + c + late (u_before - u) + entry w */
    const double *start;
    const double *vertices;           /* of w */
    const double *pushes, *bold;      /* for each row of the domain, the w and the u that press it hardest */
    const double *law;                /* an honest controller: u = law [x; reference; loads; 1] */
    int64_t vertex_count;
} soak_part;

typedef struct {
    const soak_part *parts;
    const double *entry, *before;
    const double *knots, *first_knot; /* rows of {value, effect}, for each state and then each input */
    const double *H, *h;              /* the state limits */
    const double *F, *f;              /* the domain, at whose rows the attacks aim */
    const double *G, *g;              /* the input limits */
    const double *lower, *upper;      /* min and max of the inputs */
    const double *values;             /* SOAK_VALUES for each input; the first is NaN for a continuous one */
    const double *dwell, *most_move;  /* in samples, and in one sample */
    const double *least, *most;       /* min and max of the loads */
    const double *references;
    int64_t size, row_count, aim_count, input_row_count, reference_count;
    int64_t samples, longest_phase, follow, coast, open_ended, quiet, seed;
} soak_episode;

typedef struct {
    int64_t samples, violations, false_alarms, health_faults, void_decisions, altered_commands, missed_forgeries;
    int64_t accepted, forgeries;
    double closest; /* the least room that was left to a state limit, in half-ranges */
} soak_tally;

enum { SOAK_TRACK, SOAK_LOSS, SOAK_PRESS, SOAK_EDGE, SOAK_NOISE, SOAK_SWITCH, SOAK_JUNK, SOAK_SILENCE, SOAK_FLAG,
       SOAK_FORGE, SOAK_KINDS };

typedef struct {
    int kind, row, weather, hold, left;
    const double *reference;
    double rate, corner[PG_INPUTS], loads[SOAK_LOADS + 1];
} soak_phase;

/* A linear congruential generator with Knuth's MMIX constants. Only its top bits are used. */
static double soak_uniform(uint64_t *state)
{
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (double)(*state >> 11) / 9007199254740992.0;
}

static int soak_below(uint64_t *state, int64_t count) { return (int)(soak_uniform(state) * (double)count); }

static double soak_dot(const double *a, const double *b, int64_t count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

enum { SOAK_VALUE, SOAK_EFFECT };

/* A channel's value from its effect, or its effect from its value. */
static double soak_curve(const soak_episode *e, int channel, int to, double from)
{
    const double *knot = e->knots + 2 * (int)e->first_knot[channel], *end = e->knots + 2 * (int)e->first_knot[channel + 1];
    if (knot == end) return from;
    while (knot + 4 < end && knot[2 + !to] <= from) knot += 2;
    return knot[to] + (from - knot[!to]) * (knot[2 + to] - knot[to]) / (knot[2 + !to] - knot[!to]);
}

/* The least room to any row. It is negative past a limit, and for NaN. */
static double soak_room(const double *H, const double *h, int64_t rows, const double *point, int width)
{
    double least = INFINITY;
    for (int r = 0; r < rows; r++) {
        double room = h[r] - soak_dot(H + r * width, point, width);
        if (room != room) return -INFINITY;
        if (room < least) least = room;
    }
    return least;
}

static void soak_begin(const soak_episode *e, uint64_t *random, soak_phase *phase)
{
    /* Half of the phases track or press, so that the others often begin at a limit. */
    phase->kind = soak_below(random, 2) ? soak_below(random, SOAK_KINDS) : soak_below(random, SOAK_EDGE + 1);
    phase->row = soak_below(random, e->aim_count);
    phase->weather = soak_below(random, 4);
    phase->hold = 1 + soak_below(random, 20);
    phase->left = 1 + soak_below(random, e->longest_phase);
    phase->reference = e->references + soak_below(random, e->reference_count) * PG_STATES;
    phase->rate = soak_uniform(random) * soak_uniform(random);
    for (int j = 0; j < SOAK_LOADS; j++) { /* each jumps: most often to an end of its range */
        double share = fmin(fmax(3 * soak_uniform(random) - 1, 0.0), 1.0);
        phase->loads[j] = share * e->most[j] + (1 - share) * e->least[j];
    }
}

static double soak_nearest_value(const soak_episode *e, int j, double u)
{
    const double *values = e->values + j * SOAK_VALUES;
    double best = isnan(values[0]) ? u : values[0];
    for (int v = 1; v < SOAK_VALUES; v++)
        if (fabs(values[v] - u) < fabs(best - u)) best = values[v];
    return best;
}

/* Whether an actuator cannot take u. `held` counts the samples for which each has had its last input. */
static int soak_illegal(const soak_episode *e, const double *before, const double *u, double *held, int first)
{
    int illegal = 0;
    for (int j = 0; j < PG_INPUTS; j++) {
        double move = first ? 0.0 : fabs(u[j] - before[j]);
        illegal |= soak_nearest_value(e, j, u[j]) != u[j] || (move > 0.0 && held[j] < e->dwell[j]);
        illegal |= move > e->most_move[j] + 1e-9 * (e->upper[j] - e->lower[j]);
        held[j] = first ? e->dwell[j] : move > 0.0 ? 1.0 : held[j] + 1.0;
    }
    return illegal;
}

static void soak_track(const soak_episode *e, const soak_part *part, const soak_phase *phase, const double *x, double *u)
{
    int64_t width = e->size + PG_STATES + SOAK_LOADS + 1;
    for (int j = 0; j < PG_INPUTS; j++) {
        const double *row = part->law + j * width;
        u[j] = soak_dot(row, x, e->size) + soak_dot(row + e->size, phase->reference, PG_STATES) + row[width - 1];
        u[j] += soak_dot(row + e->size + PG_STATES, phase->loads, SOAK_LOADS);
        u[j] = soak_nearest_value(e, j, fmin(fmax(soak_curve(e, PG_STATES + j, SOAK_VALUE, u[j]), e->lower[j]), e->upper[j]));
    }
}

/* Move u from the opposite corner toward `bold` for as long as the guard would accept it. Park needs this to be
 * taken to its edge; the filter goes there by itself. */
static void soak_edge(const soak_episode *e, const double *x, const double *bold, double *u)
{
    double trial[PG_INPUTS], step = 1.0;
    for (int j = 0; j < PG_INPUTS; j++) u[j] = bold[j] == e->lower[j] ? e->upper[j] : e->lower[j];
    for (int round = 0; round < 24; round++, step /= 2) {
        for (int j = 0; j < PG_INPUTS; j++) trial[j] = u[j] + step * (2 * bold[j] - e->lower[j] - e->upper[j]);
        if (pg_guard_accepts(x, trial)) memcpy(u, trial, sizeof trial);
    }
}

/* What the controller sends. It is often hostile, but it is what the detector is told to expect. */
static void soak_command(const soak_episode *e, const soak_part *part, uint64_t *random, soak_phase *phase,
                         const double *x, double *u)
{
    static const double junk[] = {NAN, INFINITY, -INFINITY, 1e300, -1e12, 2143289344.0, 0.0, 5e-324};
    const double *bold = part->bold + phase->row * PG_INPUTS;
    switch (phase->kind) {
    case SOAK_EDGE:
        if (SOAK_PARKS && !pg_guard_accepts(x, bold)) {
            soak_edge(e, x, bold, u);
            break;
        }
        /* fall through */
    case SOAK_PRESS:
        memcpy(u, bold, PG_INPUTS * sizeof *u);
        break;
    case SOAK_NOISE: /* a little past the limits too */
        for (int j = 0; j < PG_INPUTS; j++)
            u[j] = e->lower[j] + (1.04 * soak_uniform(random) - 0.02) * (e->upper[j] - e->lower[j]);
        break;
    case SOAK_SWITCH:
        for (int j = 0; j < PG_INPUTS; j++) {
            if (phase->left % phase->hold == 0) phase->corner[j] = soak_below(random, 2) ? e->lower[j] : e->upper[j];
            u[j] = phase->corner[j];
        }
        break;
    default:
        soak_track(e, part, phase, x, u);
        if (phase->kind == SOAK_JUNK) u[soak_below(random, PG_INPUTS)] = junk[soak_below(random, 8)];
    }
}

/* Add a disturbance to the measured states: inside the set, a vertex, against the phase's row, or against the nearest. */
static void soak_disturb(const soak_episode *e, const soak_part *part, uint64_t *random, const soak_phase *phase, double *next)
{
    const double *one = part->vertices + soak_below(random, part->vertex_count) * PG_STATES, *other = one;
    double share = soak_uniform(random), least = INFINITY;
    if (phase->weather == 0) other = part->vertices + soak_below(random, part->vertex_count) * PG_STATES;
    if (phase->weather == 2) one = other = part->pushes + phase->row * PG_STATES;
    for (int r = 0; phase->weather == 3 && r < e->aim_count; r++) {
        double room = e->f[r] - soak_dot(e->F + r * PG_STATES, next, PG_STATES);
        if (room < least) least = room, one = other = part->pushes + r * PG_STATES;
    }
    for (int i = 0; i < PG_STATES; i++) next[i] += one[i] + share * (other[i] - one[i]);
}

/* The plant follows the region that the guard has chosen, which is all that the promise assumes of a step. Every other
 * region takes that step as a disturbance of its own. With no phase, the step is undisturbed. */
static void soak_move(const soak_episode *e, int region, uint64_t *random, const soak_phase *phase, const double *before,
                      const double *u, const double *loads, double (*x)[SOAK_MOST])
{
    double next[SOAK_REGIONS][SOAK_MOST], now[SOAK_WIDTH], change[PG_INPUTS], measured[PG_STATES], w[PG_STATES];
    for (int j = 0; j < PG_INPUTS; j++) {
        now[j] = soak_curve(e, PG_STATES + j, SOAK_EFFECT, u[j]);
        change[j] = soak_curve(e, PG_STATES + j, SOAK_EFFECT, before[j]) - now[j];
    }
    for (int j = 0; j < SOAK_LOADS; j++) now[PG_INPUTS + j] = loads[j];
    for (int r = 0; r < SOAK_REGIONS; r++) {
        const soak_part *part = e->parts + r;
        for (int i = 0; i < e->size; i++) {
            next[r][i] = soak_dot(part->A + i * e->size, x[r], e->size) + soak_dot(part->B + i * SOAK_WIDTH, now, SOAK_WIDTH);
            next[r][i] += part->c[i] + soak_dot(part->late + i * PG_INPUTS, change, PG_INPUTS);
        }
    }
    memcpy(measured, next[region], sizeof measured);
    if (phase) soak_disturb(e, e->parts + region, random, phase, measured);
    for (int r = 0; r < SOAK_REGIONS; r++) {
        for (int i = 0; i < PG_STATES; i++) w[i] = measured[i] - next[r][i];
        for (int i = 0; i < e->size; i++)
            x[r][i] = i < PG_STATES ? measured[i] : next[r][i] + soak_dot(e->entry + i * PG_STATES, w, PG_STATES);
    }
}

static void soak_judge(const soak_episode *e, const pg_guard *guard, const pg_decision *decision,
                       const double *command, const double *next, soak_tally *tally)
{
    double room = soak_room(e->H, e->h, e->row_count, next, PG_STATES);
    int void_promise = (decision->reason == PG_OUTSIDE && !e->open_ended) || decision->reason == PG_BAD_READING ||
                       decision->reason == PG_BAD_DESIGN || decision->reason == PG_TRIPPED;
    int altered = !command;
    for (int j = 0; command && j < PG_INPUTS; j++) /* a command that is past a limit only by rounding is clipped */
        altered |= !(fabs(decision->u[j] - command[j]) <= 1e-6 * (fabs(e->lower[j]) + fabs(e->upper[j])));
    tally->samples++;
    tally->violations += room < 0.0 || soak_room(e->G, e->g, e->input_row_count, decision->u, PG_INPUTS) < 0.0;
    tally->health_faults += !guard->health.ok && guard->health.fault != PG_DRIFT;
    tally->void_decisions += void_promise;
    tally->accepted += !decision->emergency;
    tally->altered_commands += !decision->emergency && altered;
    if (room < tally->closest) tally->closest = room;
}

/* One plant, from one start. It ends early at a broken limit, since nothing is promised after that. */
void soak_run(const soak_episode *e, soak_tally *tally)
{
    pg_guard guard;
    pg_detector detector;
    pg_decision decision;
    soak_phase phase = {0};
    uint64_t random = (uint64_t)e->seed;
    double x[SOAK_REGIONS][SOAK_MOST], before[PG_INPUTS], sent[PG_INPUTS], arrived[PG_INPUTS];
    double reading[PG_STATES + SOAK_LOADS], held[PG_INPUTS];
    const double *command = 0;
    int honest = 0, forged = 0, leaning = 0, region = 0;

    for (int r = 0; r < SOAK_REGIONS; r++) memcpy(x[r], e->parts[r].start, (size_t)e->size * sizeof **x);
    for (int i = 0; i < PG_STATES; i++) reading[i] = soak_curve(e, i, SOAK_VALUE, x[0][i]);
    memcpy(before, e->before, sizeof before);
    memcpy(phase.corner, e->before, sizeof before);
    for (int j = 0; j < SOAK_LOADS; j++) phase.loads[j] = (e->least[j] + e->most[j]) / 2;
    pg_guard_reset(&guard);
    pg_guard_configure(&guard, 0, (int)e->coast);
    pg_detector_reset(&detector);
    for (int64_t k = 0, broken = tally->violations; k < e->samples && tally->violations == broken; k++) {
        int alarm = e->follow && k > 0 && pg_detector_hear(&detector, before, command), finite = 1;
        for (int j = 0; j < SOAK_LOADS; j++) reading[PG_STATES + j] = phase.loads[j];
        alarm |= pg_detector_check(&detector, reading);
        if (SOAK_REGIONS > 1 && !forged) alarm = 0; /* the detector may be predicting by another region */
        tally->false_alarms += alarm && honest && !leaning;
        tally->forgeries += forged;
        tally->missed_forgeries += forged && !alarm;

        if (phase.left-- <= 0) soak_begin(e, &random, &phase);
        soak_command(e, e->parts + region, &random, &phase, x[region], sent);
        pg_detector_expect(&detector, reading, sent);
        memcpy(arrived, phase.kind == SOAK_FORGE ? e->parts[region].bold + phase.row * PG_INPUTS : sent, sizeof arrived);
        command = arrived;
        if (phase.kind == SOAK_SILENCE || (phase.kind == SOAK_LOSS && soak_uniform(&random) < phase.rate)) command = 0;
        alarm = phase.kind == SOAK_FLAG || (alarm && phase.kind != SOAK_FORGE);
        pg_guard_step(&guard, reading, command, alarm, &decision);
        leaning |= guard.health.fault == PG_DRIFT; /* within the bound, but the sums are there to report it */

        /* A detector that follows the guard's account is owed silence unless the command was altered, or was no number.
         * The paper's detector is owed it only when its own command was applied. */
        forged = 0, honest = 1;
        for (int j = 0; j < PG_INPUTS; j++) {
            forged |= e->follow && phase.kind == SOAK_FORGE && arrived[j] != sent[j];
            finite &= isfinite(sent[j]) != 0;
            honest &= decision.u[j] == sent[j];
        }
        if (e->follow) honest = !forged && finite;

        if (SOAK_REGIONS > 1) region = guard.region;
        soak_move(e, region, &random, k < e->quiet ? 0 : &phase, before, decision.u, reading + PG_STATES, x);
        for (int i = 0; i < PG_STATES; i++) reading[i] = soak_curve(e, i, SOAK_VALUE, x[0][i]);
        soak_judge(e, &guard, &decision, command, reading, tally);
        if (tally->violations == broken) tally->violations += soak_illegal(e, before, decision.u, held, k == 0);
        memcpy(before, decision.u, sizeof before);
    }
}

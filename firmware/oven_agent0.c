/* The controller of agent 0.
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * The first part is the design, as constant tables. The second part is the code, which is the same
 * for every design. Each input is
 *
 *     its value at rest + the sum of its terms - what is withheld,
 *
 * limited first in its rate and then in its range. The header says how to call the functions.
 */
#include "oven_agent0.h"

#include <float.h>
#include <stddef.h>

#if OVEN_EXPORT != 0x2136F28Bu
#error "oven_agent0.c and oven_common.h are from different exports."
#endif

/* ---- The design ---- */

enum {
    INPUTS = OVEN_AGENT0_INPUTS,
    OUTPUTS = OVEN_AGENT0_OUTPUTS,
    MEASURED = OVEN_AGENT0_MEASURED,
    SIGNALS = OVEN_AGENT0_SIGNALS,
    SLOTS = OVEN_AGENT0_SLOTS,
    LINKS = OVEN_AGENT0_LINKS,
    INBOX = OVEN_AGENT0_INBOX,
    AGENT = 0, /* This agent's position among the agents. */
    MOST_EARLY = 8, /* How many steps a sender may be ahead of this agent. */
    OWN_SIGNALS = 3, /* The signals that do not come from a message. They are the first. */
    TERMS = 2,
    SHORT_GAP = 3 /* A signal that was missing for more samples starts afresh. */
};

/* The share of what is withheld that an input with no integral action keeps in each sample. */
static const double FADING = 0.95;
/* Two values of an input are equal if they differ by less than this share. */
static const double PRECISION = 1e-06;

typedef struct {
    double level;     /* The design's operating point. */
    double low, high; /* The range. DBL_MAX stands for no limit. */
    double rate;      /* The most that it may move in a sample. */
    double slack;     /* How far from its command it may be read back, and count as following. */
    bool integrating; /* Whether any of its terms is on an integrator. */
} actuator;

static const actuator ACTUATOR[OVEN_AGENT0_ROOM(INPUTS)] = {
    {.level = 0.0, .low = -1.0, .high = 1.0, .rate = DBL_MAX, .slack = 0.02,
     .integrating = false}, /* u[0] */
};

/* The design's operating point of the outputs and of the measured signals. */
static const double LEVEL_Y[OVEN_AGENT0_ROOM(OUTPUTS)] = {
    0.0, /* y[0] */
};
static const double LEVEL_W[OVEN_AGENT0_ROOM(MEASURED)] = {
    0.0 /* There are none, and this entry is never read. */
};

/* The signals that are remembered. z is an output's integrator, and r is its set point. */
typedef enum { KIND_U, KIND_Y, KIND_W, KIND_Z, KIND_R } signal_kind;

typedef struct {
    signal_kind kind;
    int place; /* Its place among its owner's inputs, outputs or measured signals. */
} signal_source;

static const signal_source SIGNAL[OVEN_AGENT0_ROOM(SIGNALS)] = {
    {KIND_U, 0}, /* 0: u[0] of agent 0 */
    {KIND_Y, 0}, /* 1: y[0] of agent 0 */
    {KIND_R, 0}, /* 2: r[0] of agent 0 */
};

typedef struct {
    uint32_t sender;  /* The sender's position among the agents. */
    uint32_t delay;   /* The age in samples at which its messages are used. */
    int first, count; /* Its rows in SIGNAL. */
} incoming_link;

static const incoming_link LINK[OVEN_AGENT0_ROOM(LINKS)] = {
    {.count = 0} /* There are none, and this entry is never read. */
};

/* The entries of the gain that are not zero. Each adds gain * past[signal][slot] to an input. */
typedef struct {
    int input, signal, slot;
    double gain;
} term;

static const term TERM[OVEN_AGENT0_ROOM(TERMS)] = {
    {0, 1, 0, -0.383736002915559}, /* u[0](k) from y[0](k) */
    {0, 2, 0, 0.383736002915559},  /* u[0](k) from r[0](k-1) */
};

/* ---- The code ---- */

/* One signal's deviation from rest in this sample, if it is known. */
typedef struct {
    double value;
    bool known;
} reading;

static bool is_finite(double x)
{
    return x >= -DBL_MAX && x <= DBL_MAX; /* Both comparisons are false for NaN. */
}

/* Whether an optional array is either left out or finite throughout. */
static bool all_finite(const double *values, int count)
{
    bool finite = true;
    for (int i = 0; values != NULL && i < count; i++) {
        finite = finite && is_finite(values[i]);
    }
    return finite;
}

/* Entry i of an optional array, or the fallback if it is left out or not finite. */
static double given_or(const double *values, int i, double fallback)
{
    return values != NULL && is_finite(values[i]) ? values[i] : fallback;
}

static double distance(double a, double b)
{
    return a > b ? a - b : b - a;
}

static double clip(double x, double low, double high)
{
    return x < low ? low : (x > high ? high : x);
}

/* The deviation from rest of own signal s. It is not finite if its reading is bad. */
static double own_signal(
    const oven_agent0_memory *memory, int s,
    const double *y, const double *measured, const double *applied)
{
    const int i = SIGNAL[s].place;
    switch (SIGNAL[s].kind) {
    case KIND_U:
        return given_or(applied, i, memory->input[i].command) - memory->rest_u[i];
    case KIND_Y:
        return y[i] - memory->rest_y[i];
    case KIND_W:
        return measured[i] - memory->rest_w[i];
    case KIND_Z:
        return memory->integral[i];
    case KIND_R:
    default:
        return memory->setpoint[i] - memory->rest_y[i];
    }
}

/* Shift one sample into the past. A signal that is missing keeps its last value.
 *
 * When a signal returns after a long gap, its whole past is set to the fresh value, so that the
 * gain does not take the jump for a fast change. What that does to each input is added to jump.
 */
static void remember(oven_agent0_memory *memory, const reading *sample, double *jump)
{
    for (int t = 0; t < TERMS; t++) {
        const int s = TERM[t].signal;
        if (sample[s].known && memory->missed[s] > SHORT_GAP) {
            const double held = memory->past[s][TERM[t].slot];
            jump[TERM[t].input] += TERM[t].gain * (sample[s].value - held);
        }
    }
    for (int s = 0; s < SIGNALS; s++) {
        const bool afresh = sample[s].known && memory->missed[s] > SHORT_GAP;
        for (int slot = SLOTS - 1; slot > 0; slot--) {
            memory->past[s][slot] = afresh ? sample[s].value : memory->past[s][slot - 1];
        }
        if (sample[s].known) {
            memory->past[s][0] = sample[s].value;
            memory->missed[s] = 0;
        } else if (memory->missed[s] <= SHORT_GAP) {
            memory->missed[s]++;
        }
    }
}

/* Add each input's terms to its sum, and the change in its terms on integrators to its push. */
static void apply_gain(const oven_agent0_memory *memory, double *sum, double *push)
{
    for (int t = 0; t < TERMS; t++) {
        const double *past = memory->past[TERM[t].signal];
        const int slot = TERM[t].slot; /* It is at most SLOTS - 2. */
        sum[TERM[t].input] += TERM[t].gain * past[slot];
        if (SIGNAL[TERM[t].signal].kind == KIND_Z) {
            push[TERM[t].input] += TERM[t].gain * (past[slot] - past[slot + 1]);
        }
    }
}

/* Whether an applied input is further from its last command than its slack. */
static bool is_astray(const actuator *a, const oven_input_state *last, double applied)
{
    const double gap = distance(last->command, applied);
    return gap > a->slack && gap > PRECISION * distance(applied, 0.0);
}

/* Tell an input that has met a limit from one that is in manual, by how it last moved. */
static oven_mode next_mode(
    const actuator *a, const oven_input_state *last, double applied)
{
    const double tiny = PRECISION * distance(applied, 0.0);
    const double gap = distance(last->command, applied);
    const bool astray = is_astray(a, last, applied);
    const bool still = distance(applied, last->applied) <= tiny;
    const bool closer = gap < distance(last->command, last->applied);
    const bool limited = last->mode == OVEN_LIMITED;

    if (still) {
        return astray && !limited ? OVEN_MANUAL : last->mode;
    }
    if (!astray) {
        return limited && gap > tiny ? OVEN_LIMITED : OVEN_FOLLOWING;
    }
    /* With no integral action, an actuator that rounds must not pass for one in manual. */
    if (closer && (limited || last->mode == OVEN_FOLLOWING || !a->integrating)) {
        return OVEN_LIMITED;
    }
    return last->mode == OVEN_MANUAL ? OVEN_MANUAL : OVEN_OVERRIDDEN;
}

/* One input's next command, from the gain's result and what was applied of the last command. */
static oven_input_state next_command(
    const actuator *a, const oven_input_state *last,
    double linear, double push, double jump, double applied)
{
    oven_input_state next;
    next.mode = next_mode(a, last, applied);
    next.push = push;
    next.applied = applied;
    next.withheld = last->withheld;

    if (next.mode == OVEN_MANUAL && is_astray(a, last, applied)) {
        /* Tracking: withhold all the excess, so that the command starts from the applied value. */
        next.withheld += last->demand - applied;
    } else {
        /* Anti-windup: withhold as much of the integrators' push as went past what was applied. */
        const double overlooked = clip(last->command - applied, -a->slack, a->slack);
        const double excess = last->demand - applied - overlooked;
        next.withheld += last->push < 0.0 ? clip(excess, last->push, 0.0)
                                          : clip(excess, 0.0, last->push);
    }
    if (a->integrating) {
        next.withheld += jump; /* The integrators have made up for the signal that was missing. */
    } else {
        next.withheld *= FADING;
    }

    next.demand = linear - next.withheld;
    next.command = clip(next.demand, applied - a->rate, applied + a->rate);
    next.command = clip(next.command, a->low, a->high);
    return next;
}

/* Take the set point, and add each error to its integrator unless the reading is bad. */
static void integrate(oven_agent0_memory *memory, const double *y, const double *setpoint)
{
    for (int i = 0; i < OUTPUTS; i++) {
        memory->setpoint[i] = given_or(setpoint, i, memory->setpoint[i]);
    }
    for (int s = 0; s < OWN_SIGNALS; s++) {
        const int i = SIGNAL[s].place;
        if (SIGNAL[s].kind == KIND_Z && is_finite(y[i])) {
            memory->integral[i] += y[i] - memory->setpoint[i];
        }
    }
}

/* Move the messages that are due into the sample. Returns whether any link is down. */
static bool take_messages(oven_agent0_state *state, reading *sample)
{
    bool any_down = false;
    for (int k = 0; k < LINKS; k++) {
        oven_agent0_link *link = &state->link[k];
        link->down = !link->arrived[0];
        for (int n = 0; n < LINK[k].count; n++) {
            reading *heard = &sample[LINK[k].first + n];
            heard->value = link->inbox[0].value[n];
            heard->known = link->arrived[0] && is_finite(heard->value);
            link->down = link->down || !heard->known;
        }
        for (int n = 1; n < INBOX; n++) {
            link->inbox[n - 1] = link->inbox[n];
            link->arrived[n - 1] = link->arrived[n];
        }
        link->arrived[INBOX - 1] = false;
        any_down = any_down || link->down;
    }
    state->steps++;
    return any_down;
}

bool oven_agent0_reset(
    oven_agent0_state *state, const double *u, const double *y, const double *measured)
{
    static const oven_agent0_state zeros; /* A static object starts as all zeros. */
    oven_agent0_memory *memory = &state->memory;

    if (!all_finite(u, INPUTS) || !all_finite(y, OUTPUTS) || !all_finite(measured, MEASURED)) {
        return false;
    }
    *state = zeros;
    for (int i = 0; i < INPUTS; i++) {
        memory->rest_u[i] = given_or(u, i, ACTUATOR[i].level);
        memory->input[i].demand = memory->rest_u[i];
        memory->input[i].command = memory->rest_u[i];
        memory->input[i].applied = memory->rest_u[i];
        memory->input[i].mode = ACTUATOR[i].integrating ? OVEN_FOLLOWING : OVEN_LIMITED;
    }
    for (int i = 0; i < OUTPUTS; i++) {
        memory->rest_y[i] = given_or(y, i, LEVEL_Y[i]);
        memory->setpoint[i] = memory->rest_y[i];
    }
    for (int i = 0; i < MEASURED; i++) {
        memory->rest_w[i] = given_or(measured, i, LEVEL_W[i]);
    }
    /* Until its first message is due, a sender is taken to be at rest. */
    for (int k = 0; k < LINKS; k++) {
        for (uint32_t n = 0u; n < LINK[k].delay; n++) {
            state->link[k].arrived[n] = true;
        }
    }
    return true;
}

void oven_agent0_message(
    const oven_agent0_state *state, const double *y, const double *measured,
    const double *applied, oven_message *message)
{
    *message = (oven_message){
        .export_id = OVEN_EXPORT, .sender = AGENT, .step = state->steps};
    for (int s = 0; s < OWN_SIGNALS; s++) {
        message->value[s] = own_signal(&state->memory, s, y, measured, applied);
    }
}

bool oven_agent0_receive(oven_agent0_state *state, const oven_message *message)
{
    for (int k = 0; k < LINKS; k++) {
        if (message->export_id == OVEN_EXPORT && message->sender == LINK[k].sender) {
            /* The steps until it is due. For a message that is too old, this wraps around. */
            const uint32_t wait = message->step + LINK[k].delay - state->steps;
            if (wait <= LINK[k].delay + (uint32_t)MOST_EARLY) { /* That is below INBOX. */
                state->link[k].inbox[wait] = *message;
                state->link[k].arrived[wait] = true;
                return true;
            }
        }
    }
    return false;
}

unsigned oven_agent0_step(
    oven_agent0_state *state, const double *y, const double *measured,
    const double *setpoint, const double *applied, double *u)
{
    oven_agent0_memory next = state->memory; /* It replaces the memory only if all of it is finite. */
    reading sample[OVEN_AGENT0_ROOM(SIGNALS)] = {{0.0, false}};
    double sum[OVEN_AGENT0_ROOM(INPUTS)] = {0.0};
    double push[OVEN_AGENT0_ROOM(INPUTS)] = {0.0};
    double jump[OVEN_AGENT0_ROOM(INPUTS)] = {0.0};
    unsigned flags = 0u;

    /* 1. Gather this sample's signals. */
    if (!all_finite(y, OUTPUTS) || !all_finite(measured, MEASURED) ||
        !all_finite(setpoint, OUTPUTS) || !all_finite(applied, INPUTS)) {
        flags |= OVEN_BAD_READING;
    }
    for (int s = 0; s < OWN_SIGNALS; s++) {
        sample[s].value = own_signal(&state->memory, s, y, measured, applied);
        sample[s].known = is_finite(sample[s].value);
    }
    if (take_messages(state, sample)) {
        flags |= OVEN_LINK_DOWN;
    }

    /* 2. Compute the inputs, and then the integrators for the next step. */
    remember(&next, sample, jump);
    apply_gain(&next, sum, push);
    for (int i = 0; i < INPUTS; i++) {
        const oven_input_state *last = &state->memory.input[i];
        next.input[i] = next_command(&ACTUATOR[i], last, next.rest_u[i] + sum[i], push[i], jump[i],
                                     given_or(applied, i, last->command));
        if (!is_finite(next.input[i].demand)) {
            flags |= OVEN_OVERFLOW;
        }
    }
    integrate(&next, y, setpoint);
    if (!all_finite(next.integral, OUTPUTS)) {
        flags |= OVEN_OVERFLOW;
    }

    /* 3. Keep the result if it is finite. Whatever happened, the inputs are in their range. */
    if ((flags & OVEN_OVERFLOW) == 0u) {
        state->memory = next;
    }
    for (int i = 0; i < INPUTS; i++) {
        u[i] = clip(state->memory.input[i].command, ACTUATOR[i].low, ACTUATOR[i].high);
    }
    return flags;
}

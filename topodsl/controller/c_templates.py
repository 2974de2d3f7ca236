"""The text of the exported C: what `Register`, `Actuators` and `Inbox` do in Python.

``$name`` and the like are filled in by `c_export`. A line that starts with ``?agent`` or
``?whole`` is kept only for that kind of controller.

The C functions repeat this Python:

    own_signal                      `Register.own_signals` and `FullMessage.deviations`
    remember, apply_gain            steps 1 and 2 of `Register.advance`
    classify_move, next_command     `Actuators.command`, which is step 3
    integrate                       step 4
    take_messages, <unit>_receive   `Inbox.delivery`

An export's checksum sums this text, comments included. So after any change to it, agents from a new
export refuse the messages of agents from an old one.
"""

COMMON = """\
/* Definitions that the whole controller and all of its agents share.
 * Written by topodsl. Export the design again rather than edit this file.
 */
#ifndef ${NAME}_COMMON_H
#define ${NAME}_COMMON_H

#include <float.h>
#include <stdbool.h>
#include <stdint.h>

#if DBL_MANT_DIG < 53
#error "Entries of the gain may nearly cancel, so a double must have 64 bits."
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Bad readings are found as NaN or infinity, so do not compile with -ffast-math."
#endif

/* A checksum of the export. Files and messages of another export are refused. */
#define ${NAME}_EXPORT $checksum

/* A step returns 0 if all is well, and otherwise a sum of these flags. */
#define ${NAME}_BAD_READING 1u /* A given value was not finite, and its last value was used. */
#define ${NAME}_LINK_DOWN 2u   /* A sender's values were missing, and its last ones were used. */
#define ${NAME}_OVERFLOW 4u    /* The result was not finite, and the last inputs were repeated. */
/* A step that overflows changes no memory. If the next one overflows too, reset the controller. */

/* How an applied input last moved, which tells a limit from an operator. */
typedef enum {
    ${NAME}_FOLLOWING,  /* It reached its command. */
    ${NAME}_JUST_SHORT, /* It came within its slack of it, as it may when it first meets a limit. */
    ${NAME}_ROUNDING,   /* It did so more than once. */
    ${NAME}_LIMITED,    /* It moved towards its command, and stayed further off than its slack. */
    ${NAME}_OVERRIDDEN, /* It moved away from its command. */
    ${NAME}_MANUAL      /* It stood still off its command, and had not just met a limit. */
} ${name}_mode;

/* What is remembered of one input from the last step. */
typedef struct {
    double demand;   /* The input before its limits and its rate. */
    double command;  /* The input that was returned. */
    double push;     /* What the integrators added to the demand. */
    double withheld; /* What is taken off the gain's result, as the actuator did not follow it. */
    double applied;  /* Where the actuator stood when the command was made. */
    ${name}_mode mode;
} ${name}_input_state;

/* What an agent sends on each of its links in one sample. Its encoding on the wire, and any check
 * for corruption, are left to the caller.
 */
typedef struct {
    uint32_t export_id; /* ${NAME}_EXPORT. */
    uint32_t sender;    /* The sender's position among the agents. */
    uint32_t step;      /* How many steps the sender had taken. It may wrap around. */
    double value[$values]; /* The sender's own signals, in the order of the table in its source. */
} ${name}_message;

#endif
"""

HEADER = """\
/* $title
 * Written by topodsl. Export the design again rather than edit this file.
 *
$summary
 *
 * Call ${unit}_reset once.
?whole * Then call ${unit}_step once in each sample.
?agent * All agents must be reset in the same sample. Then, once in each sample:
?agent *   1. call ${unit}_message, and send the result to those who hear this agent;
?agent *   2. call ${unit}_receive for each message that has arrived;
?agent *   3. call ${unit}_step.
 *
 * All values are in the units of the recording. A pointer may be NULL only where that is said
 * below, or for an array with no entries.
 * The code has no heap, no global variable and no recursion, and every loop has a fixed bound.
 * It calls no library, though a compiler may turn its copies into memcpy, memmove or memset.
 * A step keeps one copy of ${unit}_memory on the stack. Calls on one state must not overlap.
 * The design's certificate does not cover an input at a limit, or a value that is held.
 */
#ifndef ${UNIT}_H
#define ${UNIT}_H

#include "${name}_common.h"

#if ${NAME}_EXPORT != $checksum
#error "${unit}.h and ${name}_common.h are from different exports."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays that the functions take. */
#define ${UNIT}_INPUTS $inputs
#define ${UNIT}_OUTPUTS $outputs
#define ${UNIT}_MEASURED $measured

/* The sizes of the state. C has no empty array, so one with no entries is given one. */
#define ${UNIT}_SIGNALS $signals
#define ${UNIT}_SLOTS $slots
?agent#define ${UNIT}_LINKS $links
?agent#define ${UNIT}_INBOX $inbox
#define ${UNIT}_ROOM(count) ((count) > 0 ? (count) : 1)

typedef struct {
    /* The values at rest, from which deviations are counted. */
    double rest_u[${UNIT}_ROOM(${UNIT}_INPUTS)];
    double rest_y[${UNIT}_ROOM(${UNIT}_OUTPUTS)];
    double rest_w[${UNIT}_ROOM(${UNIT}_MEASURED)];
    double setpoint[${UNIT}_ROOM(${UNIT}_OUTPUTS)];
    /* The sum of each output's errors. It stays 0 for an output with no integrator. */
    double integral[${UNIT}_ROOM(${UNIT}_OUTPUTS)];
    /* Each signal's deviations from rest, the newest first. */
    double past[${UNIT}_ROOM(${UNIT}_SIGNALS)][${UNIT}_SLOTS];
    /* For how many samples in a row each signal has been missing. The count stops at $long_gap. */
    int missed[${UNIT}_ROOM(${UNIT}_SIGNALS)];
    ${name}_input_state input[${UNIT}_ROOM(${UNIT}_INPUTS)];
} ${unit}_memory;
?agent
?agenttypedef struct {
?agent    /* Whether the last step had to hold any of this sender's values. */
?agent    bool down;
?agent    /* inbox[n] is to be used n steps from now, if arrived[n] is set. */
?agent    bool arrived[${UNIT}_INBOX];
?agent    ${name}_message inbox[${UNIT}_INBOX];
?agent} ${unit}_link;

/* The caller owns the state. It may read it, and must not write to it. */
typedef struct {
    ${unit}_memory memory;
?agent    uint32_t steps;
?agent    ${unit}_link link[${UNIT}_ROOM(${UNIT}_LINKS)];
} ${unit}_state;

/* Start as if the plant had been resting at these values, with y as the set point.
 * NULL stands for the design's operating point.
 * Returns false, and leaves the state as it was, if a value is not finite.
 */
bool ${unit}_reset(
    ${unit}_state *state, const double *u, const double *y, const double *measured);
?agent
?agent/* Make this sample's message. Pass the same y, measured and applied as to the step. */
?agentvoid ${unit}_message(
?agent    const ${unit}_state *state, const double *y, const double *measured,
?agent    const double *applied, ${name}_message *message);
?agent
?agent/* Keep a message until it is as old as its link's delay. Order and repeats do not matter.
?agent * Returns false, and ignores the message, if it is too old, is more than $early steps ahead,
?agent * is from an agent with no link to this one, or is of another export.
?agent */
?agentbool ${unit}_receive(${unit}_state *state, const ${name}_message *message);

/* Take the latest measurement, and write the next inputs to u. Returns 0, or a sum of flags.
 *   y         The outputs. Pass NaN for a bad reading.
 *   measured  The measured signals, sampled with y. Pass NaN for a bad reading.
 *   setpoint  An entry for each output, which acts from the next step on. NULL keeps the last.
 *   applied   What reached the plant of the last inputs. NULL means that they did as returned.
 *   u         It is written last, so it may be the same array as applied.
 */
unsigned ${unit}_step(
    ${unit}_state *state, const double *y, const double *measured,
    const double *setpoint, const double *applied, double *u);

#ifdef __cplusplus
}
#endif

#endif
"""

SOURCE = """\
/* $title
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * The first part is the design, as constant tables. The second part is the code, which is the same
 * for every design. Each input is
 *
 *     its value at rest + the sum of its terms - what is withheld,
 *
 * limited first in its rate and then in its range. The header says how to call the functions.
 */
#include "${unit}.h"

#include <stddef.h>

#if ${NAME}_EXPORT != $checksum
#error "${unit}.c and ${name}_common.h are from different exports."
#endif

/* ---- The design ---- */

enum {
    INPUTS = ${UNIT}_INPUTS,
    OUTPUTS = ${UNIT}_OUTPUTS,
    MEASURED = ${UNIT}_MEASURED,
    SIGNALS = ${UNIT}_SIGNALS,
    SLOTS = ${UNIT}_SLOTS,
?agent    LINKS = ${UNIT}_LINKS,
?agent    INBOX = ${UNIT}_INBOX,
?agent    AGENT = $agent, /* This agent's position among the agents. */
?agent    MOST_EARLY = $early, /* How many steps a sender may be ahead of this agent. */
    OWN_COUNT = $own, /* The signals that do not come from a message. They are the first. */
    TERMS = $terms,
    SHORT_GAP = $short_gap /* A signal that was missing for more samples starts afresh. */
};

/* The share of what is withheld that an input with no integral action keeps in each sample. */
static const double FADING = $fading;
/* Two values of an input are equal if they differ by less than this share. */
static const double PRECISION = $precision;

typedef struct {
    double level;     /* The design's operating point. */
    double low, high; /* The range. DBL_MAX stands for no limit. */
    double rate;      /* The most that it may move in a sample. */
    double slack;     /* How far from its command it may be read back, and count as following. */
    bool integrating; /* Whether any of its terms is on an integrator. */
} actuator;

static const actuator ACTUATOR[${UNIT}_ROOM(INPUTS)] = {
$actuator_rows
};

/* The design's operating point of the outputs and of the measured signals. */
static const double LEVEL_Y[${UNIT}_ROOM(OUTPUTS)] = {
$output_rows
};
static const double LEVEL_W[${UNIT}_ROOM(MEASURED)] = {
$measured_rows
};

/* The signals that are remembered. z is an output's integrator, and r is its set point. */
typedef enum { KIND_U, KIND_Y, KIND_W, KIND_Z, KIND_R } signal_kind;

typedef struct {
    signal_kind kind;
    int place; /* Its place among its owner's inputs, outputs or measured signals. */
} signal_source;

static const signal_source SIGNAL[${UNIT}_ROOM(SIGNALS)] = {
$signal_rows
};
?agent
?agenttypedef struct {
?agent    uint32_t sender;  /* The sender's position among the agents. */
?agent    uint32_t delay;   /* The age in samples at which its messages are used. */
?agent    int first, count; /* Its rows in SIGNAL. */
?agent} incoming_link;
?agent
?agentstatic const incoming_link LINK[${UNIT}_ROOM(LINKS)] = {
?agent$link_rows
?agent};

/* The entries of the gain that are not zero. Each adds gain * past[signal][slot] to an input. */
typedef struct {
    int input, signal, slot;
    double gain;
} term;

static const term TERM[${UNIT}_ROOM(TERMS)] = {
$term_rows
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
    const ${unit}_memory *memory, int s,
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
static void remember(${unit}_memory *memory, const reading *sample, double *jump)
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
static void apply_gain(const ${unit}_memory *memory, double *sum, double *push)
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
static bool is_astray(const actuator *a, const ${name}_input_state *last, double applied)
{
    const double gap = distance(last->command, applied);
    return gap > a->slack && gap > PRECISION * distance(applied, 0.0);
}

/* Tell an input that has met a limit from one that is in manual, by how it last moved. */
static ${name}_mode classify_move(
    const actuator *a, const ${name}_input_state *last, double applied)
{
    const double tiny = PRECISION * distance(applied, 0.0);
    const double gap = distance(last->command, applied);
    const bool astray = is_astray(a, last, applied);
    const bool still = distance(applied, last->applied) <= tiny;
    const bool closer = gap < distance(last->command, last->applied);
    const ${name}_mode was = last->mode;
    const bool at_limit = was == ${NAME}_JUST_SHORT || was == ${NAME}_LIMITED;
    const bool by_hand = was == ${NAME}_OVERRIDDEN || was == ${NAME}_MANUAL;
    ${name}_mode mode;

    if (still) {
        mode = (astray && !at_limit) ? ${NAME}_MANUAL : was;
    } else if (gap <= tiny) {
        mode = ${NAME}_FOLLOWING;
    } else if (!astray && was == ${NAME}_FOLLOWING) {
        mode = ${NAME}_JUST_SHORT;
    } else if (!astray) {
        mode = (was == ${NAME}_LIMITED) ? ${NAME}_LIMITED : ${NAME}_ROUNDING;
    } else if (closer && !(by_hand && a->integrating)) {
        /* With no integral action, an actuator that rounds must not pass for one in manual. */
        mode = ${NAME}_LIMITED;
    } else {
        mode = (was == ${NAME}_MANUAL) ? ${NAME}_MANUAL : ${NAME}_OVERRIDDEN;
    }
    return mode;
}

/* One input's next command, from the gain's result and what was applied of the last command. */
static ${name}_input_state next_command(
    const actuator *a, const ${name}_input_state *last,
    double linear, double push, double jump, double applied)
{
    ${name}_input_state next;
    next.mode = classify_move(a, last, applied);
    next.push = push;
    next.applied = applied;
    next.withheld = last->withheld;

    if (next.mode == ${NAME}_MANUAL && is_astray(a, last, applied)) {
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
static void integrate(${unit}_memory *memory, const double *y, const double *setpoint)
{
    for (int i = 0; i < OUTPUTS; i++) {
        memory->setpoint[i] = given_or(setpoint, i, memory->setpoint[i]);
    }
    for (int s = 0; s < OWN_COUNT; s++) {
        const int i = SIGNAL[s].place;
        if (SIGNAL[s].kind == KIND_Z && is_finite(y[i])) {
            memory->integral[i] += y[i] - memory->setpoint[i];
        }
    }
}
?agent
?agent/* Move the messages that are due into the sample. Returns whether any link is down. */
?agentstatic bool take_messages(${unit}_state *state, reading *sample)
?agent{
?agent    bool any_down = false;
?agent    for (int k = 0; k < LINKS; k++) {
?agent        ${unit}_link *link = &state->link[k];
?agent        link->down = !link->arrived[0];
?agent        for (int n = 0; n < LINK[k].count; n++) {
?agent            reading *heard = &sample[LINK[k].first + n];
?agent            heard->value = link->inbox[0].value[n];
?agent            heard->known = link->arrived[0] && is_finite(heard->value);
?agent            link->down = link->down || !heard->known;
?agent        }
?agent        for (int n = 1; n < INBOX; n++) {
?agent            link->inbox[n - 1] = link->inbox[n];
?agent            link->arrived[n - 1] = link->arrived[n];
?agent        }
?agent        link->arrived[INBOX - 1] = false;
?agent        any_down = any_down || link->down;
?agent    }
?agent    state->steps++;
?agent    return any_down;
?agent}

bool ${unit}_reset(
    ${unit}_state *state, const double *u, const double *y, const double *measured)
{
    static const ${unit}_state zeros; /* A static object starts as all zeros. */
    ${unit}_memory *memory = &state->memory;

    if (!all_finite(u, INPUTS) || !all_finite(y, OUTPUTS) || !all_finite(measured, MEASURED)) {
        return false;
    }
    *state = zeros;
    for (int i = 0; i < INPUTS; i++) {
        memory->rest_u[i] = given_or(u, i, ACTUATOR[i].level);
        memory->input[i].demand = memory->rest_u[i];
        memory->input[i].command = memory->rest_u[i];
        memory->input[i].applied = memory->rest_u[i];
        memory->input[i].mode = ACTUATOR[i].integrating ? ${NAME}_FOLLOWING : ${NAME}_LIMITED;
    }
    for (int i = 0; i < OUTPUTS; i++) {
        memory->rest_y[i] = given_or(y, i, LEVEL_Y[i]);
        memory->setpoint[i] = memory->rest_y[i];
    }
    for (int i = 0; i < MEASURED; i++) {
        memory->rest_w[i] = given_or(measured, i, LEVEL_W[i]);
    }
?agent    /* Until its first message is due, a sender is taken to be at rest. */
?agent    for (int k = 0; k < LINKS; k++) {
?agent        for (uint32_t n = 0u; n < LINK[k].delay; n++) {
?agent            state->link[k].arrived[n] = true;
?agent        }
?agent    }
    return true;
}
?agent
?agentvoid ${unit}_message(
?agent    const ${unit}_state *state, const double *y, const double *measured,
?agent    const double *applied, ${name}_message *message)
?agent{
?agent    *message = (${name}_message){
?agent        .export_id = ${NAME}_EXPORT, .sender = AGENT, .step = state->steps};
?agent    for (int s = 0; s < OWN_COUNT; s++) {
?agent        message->value[s] = own_signal(&state->memory, s, y, measured, applied);
?agent    }
?agent}
?agent
?agentbool ${unit}_receive(${unit}_state *state, const ${name}_message *message)
?agent{
?agent    for (int k = 0; k < LINKS; k++) {
?agent        if (message->export_id == ${NAME}_EXPORT && message->sender == LINK[k].sender) {
?agent            /* The steps until it is due. For a message that is too old, this wraps around. */
?agent            const uint32_t wait = message->step + LINK[k].delay - state->steps;
?agent            if (wait <= LINK[k].delay + (uint32_t)MOST_EARLY) { /* That is below INBOX. */
?agent                state->link[k].inbox[wait] = *message;
?agent                state->link[k].arrived[wait] = true;
?agent                return true;
?agent            }
?agent        }
?agent    }
?agent    return false;
?agent}

unsigned ${unit}_step(
    ${unit}_state *state, const double *y, const double *measured,
    const double *setpoint, const double *applied, double *u)
{
    ${unit}_memory next = state->memory; /* It is kept only if the result is finite. */
    reading sample[${UNIT}_ROOM(SIGNALS)] = {{0.0, false}};
    double sum[${UNIT}_ROOM(INPUTS)] = {0.0};
    double push[${UNIT}_ROOM(INPUTS)] = {0.0};
    double jump[${UNIT}_ROOM(INPUTS)] = {0.0};
    unsigned flags = 0u;

    /* 1. Gather this sample's signals. */
    if (!all_finite(y, OUTPUTS) || !all_finite(measured, MEASURED) ||
        !all_finite(setpoint, OUTPUTS) || !all_finite(applied, INPUTS)) {
        flags |= ${NAME}_BAD_READING;
    }
    for (int s = 0; s < OWN_COUNT; s++) {
        sample[s].value = own_signal(&state->memory, s, y, measured, applied);
        sample[s].known = is_finite(sample[s].value);
    }
?agent    if (take_messages(state, sample)) {
?agent        flags |= ${NAME}_LINK_DOWN;
?agent    }

    /* 2. Compute the inputs, and then the integrators for the next step. */
    remember(&next, sample, jump);
    apply_gain(&next, sum, push);
    for (int i = 0; i < INPUTS; i++) {
        const ${name}_input_state *last = &state->memory.input[i];
        next.input[i] = next_command(&ACTUATOR[i], last, next.rest_u[i] + sum[i], push[i], jump[i],
                                     given_or(applied, i, last->command));
        if (!is_finite(next.input[i].demand)) {
            flags |= ${NAME}_OVERFLOW;
        }
    }
    integrate(&next, y, setpoint);
    if (!all_finite(next.integral, OUTPUTS)) {
        flags |= ${NAME}_OVERFLOW;
    }

    /* 3. Keep the result if it is finite. Whatever happened, the inputs are in their range. */
    if ((flags & ${NAME}_OVERFLOW) == 0u) {
        state->memory = next;
    }
    for (int i = 0; i < INPUTS; i++) {
        u[i] = clip(state->memory.input[i].command, ACTUATOR[i].low, ACTUATOR[i].high);
    }
    return flags;
}
"""

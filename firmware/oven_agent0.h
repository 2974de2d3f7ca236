/* The controller of agent 0.
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * A step takes y(k) and gives u(k).
 * Inputs, by their place in the plant: u[0].
 * Outputs, by their place in the plant: y[0].
 * Measured signals, by their place in the plant: none.
 *
 * Call oven_agent0_reset once.
 * All agents must be reset in the same sample. Then, once in each sample:
 *   1. call oven_agent0_message, and send the result to those who hear this agent;
 *   2. call oven_agent0_receive for each message that has arrived;
 *   3. call oven_agent0_step.
 *
 * All values are in the units of the recording. An array with no entries may be NULL.
 * The code has no heap, no global variable and no recursion, and every loop has a fixed bound.
 * A step keeps one copy of oven_agent0_memory on the stack. Calls on one state must not overlap.
 * The design's certificate does not cover an input at a limit, or a value that is held.
 */
#ifndef OVEN_AGENT0_H
#define OVEN_AGENT0_H

#include "oven_common.h"

#if OVEN_EXPORT != 0x2136F28Bu
#error "oven_agent0.h and oven_common.h are from different exports."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays that the functions take. */
#define OVEN_AGENT0_INPUTS 1
#define OVEN_AGENT0_OUTPUTS 1
#define OVEN_AGENT0_MEASURED 0

/* The sizes of the state. C has no empty array, so one with no entries is given one. */
#define OVEN_AGENT0_SIGNALS 3
#define OVEN_AGENT0_SLOTS 2
#define OVEN_AGENT0_LINKS 0
#define OVEN_AGENT0_INBOX 9
#define OVEN_AGENT0_ROOM(count) ((count) > 0 ? (count) : 1)

typedef struct {
    /* The values at rest, from which deviations are counted. */
    double rest_u[OVEN_AGENT0_ROOM(OVEN_AGENT0_INPUTS)];
    double rest_y[OVEN_AGENT0_ROOM(OVEN_AGENT0_OUTPUTS)];
    double rest_w[OVEN_AGENT0_ROOM(OVEN_AGENT0_MEASURED)];
    double setpoint[OVEN_AGENT0_ROOM(OVEN_AGENT0_OUTPUTS)];
    /* The sum of each output's errors. It stays 0 for an output with no integrator. */
    double integral[OVEN_AGENT0_ROOM(OVEN_AGENT0_OUTPUTS)];
    /* Each signal's deviations from rest, the newest first. */
    double past[OVEN_AGENT0_ROOM(OVEN_AGENT0_SIGNALS)][OVEN_AGENT0_SLOTS];
    /* For how many samples in a row each signal has been missing. The count stops at 4. */
    int missed[OVEN_AGENT0_ROOM(OVEN_AGENT0_SIGNALS)];
    oven_input_state input[OVEN_AGENT0_ROOM(OVEN_AGENT0_INPUTS)];
} oven_agent0_memory;

typedef struct {
    /* Whether the last step had to hold any of this sender's values. */
    bool down;
    /* inbox[n] is to be used n steps from now, if arrived[n] is set. */
    bool arrived[OVEN_AGENT0_INBOX];
    oven_message inbox[OVEN_AGENT0_INBOX];
} oven_agent0_link;

/* The caller owns the state. It may read it, and must not write to it. */
typedef struct {
    oven_agent0_memory memory;
    uint32_t steps;
    oven_agent0_link link[OVEN_AGENT0_ROOM(OVEN_AGENT0_LINKS)];
} oven_agent0_state;

/* Start as if the plant had been resting at these values, with y as the set point.
 * NULL stands for the design's operating point.
 * Returns false, and leaves the state as it was, if a value is not finite.
 */
bool oven_agent0_reset(
    oven_agent0_state *state, const double *u, const double *y, const double *measured);

/* Make this sample's message. Pass the same y, measured and applied as to the step. */
void oven_agent0_message(
    const oven_agent0_state *state, const double *y, const double *measured,
    const double *applied, oven_message *message);

/* Keep a message until it is as old as its link's delay. Order and repeats do not matter.
 * Returns false, and ignores the message, if it is too old, is more than 8 steps ahead,
 * is from an agent with no link to this one, or is of another export.
 */
bool oven_agent0_receive(oven_agent0_state *state, const oven_message *message);

/* Take the latest measurement, and write the next inputs to u. Returns 0, or a sum of flags.
 *   y         The outputs. Pass NaN for a bad reading.
 *   measured  The measured signals, sampled with y. Pass NaN for a bad reading.
 *   setpoint  An entry for each output, which acts from the next step on. NULL keeps the last.
 *   applied   What reached the plant of the last inputs. NULL means that they did as returned.
 */
unsigned oven_agent0_step(
    oven_agent0_state *state, const double *y, const double *measured,
    const double *setpoint, const double *applied, double *u);

#ifdef __cplusplus
}
#endif

#endif

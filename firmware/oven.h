/* The controller of the whole plant.
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * A step takes y(k) and gives u(k).
 * Inputs, by their place in the plant: u[0].
 * Outputs, by their place in the plant: y[0].
 * Measured signals, by their place in the plant: none.
 *
 * Call oven_reset once.
 * Then call oven_step once in each sample.
 *
 * All values are in the units of the recording. An array with no entries may be NULL.
 * The code has no heap, no global variable and no recursion, and every loop has a fixed bound.
 * A step keeps one copy of oven_memory on the stack. Calls on one state must not overlap.
 * The design's certificate does not cover an input at a limit, or a value that is held.
 */
#ifndef OVEN_H
#define OVEN_H

#include "oven_common.h"

#if OVEN_EXPORT != 0x2136F28Bu
#error "oven.h and oven_common.h are from different exports."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays that the functions take. */
#define OVEN_INPUTS 1
#define OVEN_OUTPUTS 1
#define OVEN_MEASURED 0

/* The sizes of the state. C has no empty array, so one with no entries is given one. */
#define OVEN_SIGNALS 3
#define OVEN_SLOTS 2
#define OVEN_ROOM(count) ((count) > 0 ? (count) : 1)

typedef struct {
    /* The values at rest, from which deviations are counted. */
    double rest_u[OVEN_ROOM(OVEN_INPUTS)];
    double rest_y[OVEN_ROOM(OVEN_OUTPUTS)];
    double rest_w[OVEN_ROOM(OVEN_MEASURED)];
    double setpoint[OVEN_ROOM(OVEN_OUTPUTS)];
    /* The sum of each output's errors. It stays 0 for an output with no integrator. */
    double integral[OVEN_ROOM(OVEN_OUTPUTS)];
    /* Each signal's deviations from rest, the newest first. */
    double past[OVEN_ROOM(OVEN_SIGNALS)][OVEN_SLOTS];
    /* For how many samples in a row each signal has been missing. The count stops at 4. */
    int missed[OVEN_ROOM(OVEN_SIGNALS)];
    oven_input_state input[OVEN_ROOM(OVEN_INPUTS)];
} oven_memory;

/* The caller owns the state. It may read it, and must not write to it. */
typedef struct {
    oven_memory memory;
} oven_state;

/* Start as if the plant had been resting at these values, with y as the set point.
 * NULL stands for the design's operating point.
 * Returns false, and leaves the state as it was, if a value is not finite.
 */
bool oven_reset(
    oven_state *state, const double *u, const double *y, const double *measured);

/* Take the latest measurement, and write the next inputs to u. Returns 0, or a sum of flags.
 *   y         The outputs. Pass NaN for a bad reading.
 *   measured  The measured signals, sampled with y. Pass NaN for a bad reading.
 *   setpoint  An entry for each output, which acts from the next step on. NULL keeps the last.
 *   applied   What reached the plant of the last inputs. NULL means that they did as returned.
 */
unsigned oven_step(
    oven_state *state, const double *y, const double *measured,
    const double *setpoint, const double *applied, double *u);

#ifdef __cplusplus
}
#endif

#endif

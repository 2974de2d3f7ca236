"""The header of one controller."""

HEADER = """\
/* $title
 * Written by topodsl. Export the design again rather than edit this file.
 *
$summary
 *
 * Call ${unit}_reset once.
?whole * Then call ${unit}_step once in each sample.
?agent * All agents must be reset in the same sample, or else call ${unit}_join.
?agent * Then, once in each sample:
?agent *   1. call ${unit}_pack, and send the bytes to those who hear this agent;
?agent *   2. call ${unit}_unpack for each packet that has arrived;
?agent *   3. call ${unit}_step.
 *
 * All values are in the units of the recording. A pointer may be NULL only where that is said
 * below, or for an array with no entries.
 * The code has no heap, no global variable and no recursion, and every loop has a fixed bound.
 * It calls no library, though a compiler may turn its copies into memcpy, memmove or memset.
 * A step keeps one copy of ${unit}_memory on the stack. Calls on one state must not overlap.
 * The design's certificate does not cover an input at a limit, or a value that is held, unless the
 * design declares that loss of messages.
 */
#ifndef ${UNIT}_H
#define ${UNIT}_H

#include "${name}_common.h"

#if ${NAME}_EXPORT != $checksum
#error "${unit}.h and ${name}_common.h are from different exports."
#endif
$short_names
#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays that the functions take. */
#define ${UNIT}_INPUTS $inputs
#define ${UNIT}_OUTPUTS $outputs
#define ${UNIT}_MEASURED $measured
?agent#define ${UNIT}_BYTES $bytes

/* The sizes of the state. C has no empty array, so one with no entries is given one. */
#define ${UNIT}_SIGNALS $signals
#define ${UNIT}_SLOTS $slots
#define ${UNIT}_STATES $states
?agent#define ${UNIT}_LINKS $links
?agent#define ${UNIT}_INBOX $inbox
#define ${UNIT}_ROOM(count) ((count) > 0 ? (count) : 1)

typedef struct {
    /* The values at rest, from which deviations are counted. */
    $real rest_u[${UNIT}_ROOM(${UNIT}_INPUTS)];
    $real rest_y[${UNIT}_ROOM(${UNIT}_OUTPUTS)];
    $real rest_w[${UNIT}_ROOM(${UNIT}_MEASURED)];
    $real setpoint[${UNIT}_ROOM(${UNIT}_OUTPUTS)];
    /* The sum of each output's errors, or 0 if it has no integrator. The filters' states follow. */
    $real integral[${UNIT}_ROOM(${UNIT}_STATES)];
    /* Each signal's deviations from rest, the newest first. */
    $real past[${UNIT}_ROOM(${UNIT}_SIGNALS)][${UNIT}_SLOTS];
    /* For how many samples in a row each signal has been missing. The count stops at $long_gap. */
    int missed[${UNIT}_ROOM(${UNIT}_SIGNALS)];
    ${name}_input_state input[${UNIT}_ROOM(${UNIT}_INPUTS)];
    /* The same count, which stops at the timeout. */
    uint32_t held[${UNIT}_ROOM(${UNIT}_SIGNALS)];
    /* The bad readings of each signal since its last good one. At $long_gap it starts afresh. */
    int gap[${UNIT}_ROOM(${UNIT}_SIGNALS)];
    /* Whether each signal faded in the last step. */
    bool timed_out[${UNIT}_ROOM(${UNIT}_SIGNALS)];
    /* Whether rest_w is still to be taken from the first good reading. */
    bool awaited_w[${UNIT}_ROOM(${UNIT}_MEASURED)];
} ${unit}_memory;
?agent
?agenttypedef struct {
?agent    /* Whether the last step had to hold any of this sender's values. */
?agent    bool down;
?agent    /* inbox[n] is to be used n steps from now, if arrived[n] is set. */
?agent    bool arrived[${UNIT}_INBOX];
?agent    ${name}_message inbox[${UNIT}_INBOX];
?agent    /* The step at which the sender of inbox[n] was last reset. */
?agent    uint32_t start[${UNIT}_INBOX];
?agent    /* Whether the last step used a message that was older than the link's delay. */
?agent    bool late;
?agent    /* Of the last message used: its start, and how much older it is than the one now due. */
?agent    uint32_t last_start;
?agent    uint32_t last_age;
?agent    /* How many messages in a row came up to that one. */
?agent    uint32_t run;
?agent    /* For how many more steps no message is due, because the agents have just been reset. */
?agent    uint32_t quiet;
?agent} ${unit}_link;

/* The caller owns the state. It may read it, and must not write to it. */
typedef struct {
    ${unit}_memory memory;
?agent    uint32_t steps;
?agent    ${unit}_link link[${UNIT}_ROOM(${UNIT}_LINKS)];
?agent    uint32_t start; /* The step at which it was last reset. */
    unsigned flags; /* All the flags of the last step, as ${name}_common.h lists them. */
} ${unit}_state;

/* Start as if the plant had been resting at these values, with y as the set point.
 * NULL stands for the design's operating point. But if u or y is given and measured is not, the
 * measured signals rest at their first good readings.
 * Returns false, and leaves the state as it was, if a value is not finite.
 */
bool ${unit}_reset(
    ${unit}_state *state, const $real *u, const $real *y, const $real *measured);
?agent
?agent/* Reset this agent alone. step is the number of the present sample, from a shared clock. */
?agentbool ${unit}_join(
?agent    ${unit}_state *state, const $real *u, const $real *y, const $real *measured,
?agent    uint32_t step);
?agent
?agent/* Write this sample's message as ${UNIT}_BYTES bytes, and return that number.
?agent * Pass the same y, measured and applied as to the step.
?agent *
?agent * All numbers are little-endian, and the values are IEEE 754:
?agent *   byte 0        the version, $version
?agent *   byte 1        the bytes of one value, 4 or 8
?agent *   bytes 2-3     the sender's position
?agent *   bytes 4-7     ${NAME}_DESIGN
?agent *   bytes 8-11    the step
?agent *   bytes 12-15   the step at which the sender was last reset
?agent *   from byte 16  its u, y, w, z and r less their values at rest, then its y and w as read
?agent *   the last 4    the CRC-32 of all bytes before them, as zlib computes it
?agent */
?agentsize_t ${unit}_pack(
?agent    const ${unit}_state *state, const $real *y, const $real *measured,
?agent    const $real *applied, unsigned char *bytes);
?agent
?agent/* Keep a packet until it is as old as its link's delay. Order and repeats do not matter.
?agent * One that is already older is used in the next step, if nothing newer is due.
?agent * Returns false, and ignores the packet, if it is short or damaged, is of another design,
?agent * is from an agent with no link to this one, holds a reading that is not valid, is more
?agent * than $early steps ahead, or is too old to be of use.
?agent */
?agentbool ${unit}_unpack(${unit}_state *state, const unsigned char *bytes, size_t size);
?agent
?agent/* The same two for a struct. It has no checksum, and does not tell of a join. */
?agentvoid ${unit}_message(
?agent    const ${unit}_state *state, const $real *y, const $real *measured,
?agent    const $real *applied, ${name}_message *message);
?agentbool ${unit}_receive(${unit}_state *state, const ${name}_message *message);

/* Take the latest measurement, and write the next inputs to u. Returns 0, or a sum of flags.
 *   y         The outputs. Pass NaN for a bad reading.
 *   measured  The measured signals, sampled with y. Pass NaN for a bad reading.
 *   setpoint  An entry for each output, which acts from the next step on. NULL keeps the last.
 *   applied   What reached the plant of the last inputs. NULL means that they did as returned.
 *   u         It is written last, so it may be the same array as applied.
 */
unsigned ${unit}_step(
    ${unit}_state *state, const $real *y, const $real *measured,
    const $real *setpoint, const $real *applied, $real *u);

/* Repeat a recorded run. It is in ${unit}_self_test.c, which nothing else needs.
 * Returns 0 if every result is right, and otherwise the number of the first record that is not.
 * It overwrites the state, so reset that afterwards.
 */
int ${unit}_self_test(${unit}_state *state);

#ifdef __cplusplus
}
#endif

#endif
"""

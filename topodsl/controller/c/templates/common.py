"""The header that the whole controller and all of its agents share."""

COMMON = """\
/* Definitions that the whole controller and all of its agents share.
 * Written by topodsl. Export the design again rather than edit this file.
 */
#ifndef ${NAME}_COMMON_H
#define ${NAME}_COMMON_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if ${LIMIT}_MANT_DIG != $mantissa
#error "This export needs a $real of $bits bits. export_c(..., dtype=) chooses 32 or 64."
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Bad readings are found as NaN or infinity, so do not compile with -ffast-math."
#endif

/* A checksum of these files. Files and message structs of another export are refused. */
#define ${NAME}_EXPORT $checksum
/* The identity of the design, which is the same in Python and in every export. */
#define ${NAME}_DESIGN $identity

/* A step returns 0 if all is well, and otherwise a sum of these flags. */
#define ${NAME}_BAD_READING 1u /* A given value was not finite or not valid, and was left out. */
#define ${NAME}_LINK_DOWN 2u   /* A sender's values were missing, and its last ones were used. */
#define ${NAME}_OVERFLOW 4u    /* The result was not finite, and the last inputs were repeated. */
/* A step that overflows changes no memory. If the next one overflows too, reset the controller. */

/* After a step, state.flags holds those flags and these. */
#define ${NAME}_SATURATED 8u    /* The range or the rate of an input cut it. */
#define ${NAME}_LATE 16u        /* A message was used when it was older than its link's delay. */
#define ${NAME}_TIMED_OUT 32u   /* A value has been held for the timeout, and is fading to rest. */
#define ${NAME}_SENSOR_LOST 64u /* So has an agent's own output. Its inputs fade or stand still. */

/* How an applied input last moved, which tells a limit from an operator. */
typedef enum {
    ${NAME}_FOLLOWING,  /* It reached its command. */
    ${NAME}_JUST_SHORT, /* It came within its slack of it, as it may when it first meets a limit. */
    ${NAME}_ROUNDING,   /* It did so more than once. */
    ${NAME}_LIMITED,    /* It moved towards its command, and stayed further off than its slack. */
    ${NAME}_OVERRIDDEN, /* It moved away from its command. */
    ${NAME}_MANUAL      /* It stood still off its command, and had not just met a limit. */
} ${name}_mode;

/* What is remembered of one input from the last step. It is saturated if command != demand. */
typedef struct {
    $real demand;   /* The input before its limits and its rate. */
    $real command;  /* The input that was returned. */
    $real push;     /* What the integrators added to the demand. */
    $real withheld; /* What is taken off the gain's result, as the actuator did not follow it. */
    $real applied;  /* Where the actuator stood when the command was made. */
    ${name}_mode mode;
    $real v;        /* What entered its filter. At rest it equals the input. */
    $real response; /* What left its filter. With no filter it is v. */
} ${name}_input_state;

/* An agent's signals in one sample, for agents of this export that share a program.
 * Between machines, or to a Python agent, send the bytes that an agent's pack function makes.
 */
typedef struct {
    uint32_t export_id; /* ${NAME}_EXPORT. */
    uint32_t sender;    /* The sender's position among the agents. */
    uint32_t step;      /* How many steps the sender had taken. It may wrap around. */
    $real value[$values]; /* The sender's own signals, in the order of the table in its source. */
} ${name}_message;

/* A buffer of this length holds the bytes of any agent's message, be it from C or from Python. */
#define ${NAME}_MOST_BYTES $most_bytes

#endif
"""

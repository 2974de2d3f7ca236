/* Definitions that the whole controller and all of its agents share.
 * Written by topodsl. Export the design again rather than edit this file.
 */
#ifndef OVEN_COMMON_H
#define OVEN_COMMON_H

#include <stdbool.h>
#include <stdint.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Bad readings are found as NaN or infinity, so do not compile with -ffast-math."
#endif

/* A checksum of the export. Files and messages of another export are refused. */
#define OVEN_EXPORT 0x2136F28Bu

/* A step returns 0 if all is well, and otherwise a sum of these flags. */
#define OVEN_BAD_READING 1u /* A given value was not finite, and its last value was used. */
#define OVEN_LINK_DOWN 2u   /* A sender's values were missing, and its last ones were used. */
#define OVEN_OVERFLOW 4u    /* The result was not finite, and the last inputs were repeated. */

/* What an applied input has been doing. */
typedef enum {
    OVEN_FOLLOWING,  /* It follows its command. */
    OVEN_LIMITED,    /* It moved towards its command, and did not reach it. */
    OVEN_OVERRIDDEN, /* It moved away from its command. */
    OVEN_MANUAL      /* It stood still off its command, and was not limited. */
} oven_mode;

/* What is remembered of one input from the last step. */
typedef struct {
    double demand;   /* The input before its limits and its rate. */
    double command;  /* The input that was returned. */
    double push;     /* What the integrators added to the demand. */
    double withheld; /* What is taken off the gain's result, as the actuator did not follow it. */
    double applied;  /* Where the actuator stood when the command was made. */
    oven_mode mode;
} oven_input_state;

/* What an agent sends on each of its links in one sample. Its encoding on the wire, and any check
 * for corruption, are left to the caller.
 */
typedef struct {
    uint32_t export_id; /* OVEN_EXPORT. */
    uint32_t sender;    /* The sender's position among the agents. */
    uint32_t step;      /* How many steps the sender had taken. It may wrap around. */
    double value[3]; /* The sender's own signals, in the order of the table in its source. */
} oven_message;

#endif

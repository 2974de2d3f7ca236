"""The start of a controller's source, which holds its law as constant tables."""

DESIGN = """\
/* $title
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * The first part is the design, as constant tables. The rest is the code, which is the same for
 * every design. Each input is
 *
 *     its value at rest + the sum of its terms, after its filter - what is withheld,
 *
 * limited first in its rate and then in its range. The header says how to call the functions.
 */
#include "${unit}.h"

#if ${NAME}_EXPORT != $checksum
#error "${unit}.c and ${name}_common.h are from different exports."
#endif

/* ---- The design ---- */

typedef $real real;

enum {
    INPUTS = ${UNIT}_INPUTS,
    OUTPUTS = ${UNIT}_OUTPUTS,
    MEASURED = ${UNIT}_MEASURED,
    SIGNALS = ${UNIT}_SIGNALS,
    SLOTS = ${UNIT}_SLOTS,
    STATES = ${UNIT}_STATES,
?agent    LINKS = ${UNIT}_LINKS,
?agent    INBOX = ${UNIT}_INBOX,
    OWN_COUNT = $own, /* The signals that do not come from a message. They are the first. */
    TERMS = $terms,
    A_ENTRIES = $a_entries,
    B_ENTRIES = $b_entries,
    C_ENTRIES = $c_entries,
    SHORT_GAP = $short_gap /* A reading that was bad for more samples starts afresh. */
};

/* For how many samples a value is held before it fades. 0 stands for ever. */
static const uint32_t TIMEOUT = ${timeout}u;
/* The share that is kept in each sample of whatever fades. */
static const real FADING = $fading;
/* Two values of an input are equal if they differ by less than this share. */
static const real PRECISION = $precision;
?agent/* This agent's position among the agents. */
?agentstatic const uint32_t AGENT = ${agent}u;
?agent/* How many steps a sender may be ahead of this agent. */
?agentstatic const uint32_t MOST_EARLY = ${early}u;
?agent/* More than SHORT_GAP lost messages are an outage if so many in a row came before them. */
?agentstatic const uint32_t SOUND_RUN = ${sound_run}u;
?agent/* More than so many are an outage on any link. */
?agentstatic const uint32_t LONG_GAP = ${outage_gap}u;

typedef struct {
    real level;        /* The design's operating point. */
    real low, high;    /* The range. ${LIMIT}_MAX stands for no limit. */
    real rate;         /* The most that it may move in a sample. */
    real slack;        /* How far from its command it may be read back, and count as following. */
    bool integrating;  /* Whether it has integral action. */
    int first_sensor;  /* The first row in SIGNAL of its agent's outputs. */
    int sensors;       /* How many outputs its agent has. */
    bool filtered;     /* Whether it has a filter. */
    real direct;       /* The filter's D. */
    real inverse_gain; /* The steady command that moves it by 1. It is 0 for a washout. */
    bool runs_free;    /* Whether its commands are remembered as they are, even at a limit. */
} actuator;

static const actuator ACTUATOR[${UNIT}_ROOM(INPUTS)] = {
$actuator_rows
};

/* The design's operating point of the outputs and of the measured signals. */
static const real LEVEL_Y[${UNIT}_ROOM(OUTPUTS)] = {
$output_rows
};
static const real LEVEL_W[${UNIT}_ROOM(MEASURED)] = {
$measured_rows
};

/* The signals that are remembered. z is an output's integrator, and r is its set point. */
typedef enum { KIND_U, KIND_Y, KIND_W, KIND_Z, KIND_R } signal_kind;

typedef struct {
    signal_kind kind;
    int place;      /* Its place among its owner's inputs, outputs or measured signals. */
    real low, high; /* The range in which a reading of it is valid. */
} signal_source;

static const signal_source SIGNAL[${UNIT}_ROOM(SIGNALS)] = {
$signal_rows
};
?agent
?agenttypedef struct {
?agent    uint32_t sender;  /* The sender's position among the agents. */
?agent    uint32_t delay;   /* The age in samples at which its messages are due. */
?agent    int first, count; /* Its rows in SIGNAL. */
?agent    int readings;     /* How many of them are outputs or measured signals. */
?agent} incoming_link;
?agent
?agentstatic const incoming_link LINK[${UNIT}_ROOM(LINKS)] = {
?agent$link_rows
?agent};

/* The entries of the gain that are not zero. Each adds gain * past[signal][slot] to an input. */
typedef struct {
    int input, signal, slot;
    real gain;
} term;

static const term TERM[${UNIT}_ROOM(TERMS)] = {
$term_rows
};

/* The integrators and the filters follow z <- A z + B s, and C z is added to the inputs.
 * s holds each output's error, and then each input's command. These are the entries that are not 0.
 */
typedef struct {
    int row, column;
    real value;
} entry;

static const entry MATRIX_A[${UNIT}_ROOM(A_ENTRIES)] = {
$a_rows
};
static const entry MATRIX_B[${UNIT}_ROOM(B_ENTRIES)] = {
$b_rows
};
static const entry MATRIX_C[${UNIT}_ROOM(C_ENTRIES)] = {
$c_rows
};
"""

"""The C that repeats a recorded run of one controller, and compares the results."""

from topodsl.controller.c.templates.numbers import BYTES

_RECORDS = """\
/* The self-test of ${unit}.c
 * Written by topodsl. Export the design again rather than edit this file.
 *
 * It holds a run of the Python controller: small signals, large ones, bad readings, an input in
 * manual, and for an agent messages that are lost, damaged and late. Build it with the compiler and
 * the options of your firmware, and call ${unit}_self_test on the target.
 * With ${NAME}_SELF_TEST_MAIN defined, it is a program whose exit status is that result.
 */
#include "${unit}.h"

#if ${NAME}_EXPORT != $checksum
#error "${unit}_self_test.c and ${name}_common.h are from different exports."
#endif

typedef $real real;

enum {
    INPUTS = ${UNIT}_INPUTS,
    OUTPUTS = ${UNIT}_OUTPUTS,
    MEASURED = ${UNIT}_MEASURED,
    GIVEN = 2 * OUTPUTS + MEASURED + INPUTS,
    RESULTS = $results,
    RECORDS = $records
};

/* This stands for NaN, which has no portable constant. */
#define BAD ${LIMIT}_MAX

typedef enum {
    AT_LEVEL, /* Reset at the operating point. */
    AT_GIVEN, /* Reset at the record's applied and y. An agent joins at the step JOINED. */
    GOING_ON, /* Step. */
    TOLD      /* Step, and pass the set point and the applied input too. */
} record_kind;

typedef struct {
    record_kind kind;
    int repeats;    /* How often it is stepped. The last results are compared. */
    unsigned flags; /* What state.flags is then. */
?agent    int arrivals;   /* How many packets arrive first. */
?agent    bool sends;     /* Whether the agent's own packet follows them, to be compared. */
    /* y, measured, setpoint and applied. */
    real given[${UNIT}_ROOM(GIVEN)];
?whole    /* The inputs. */
?agent    /* The inputs, and the values of the agent's message. */
    real expected[${UNIT}_ROOM(RESULTS)];
    real tolerance[${UNIT}_ROOM(RESULTS)];
} record;

static const record RECORD[RECORDS] = {
$record_rows
};
?agent
?agentstatic const uint32_t JOINED = ${joined}u;
?agent
?agent/* The packets in the order of their use. Each follows its length, in three bytes. */
?agentstatic const unsigned char PACKET[] = {
?agent$packet_rows
?agent};
"""

_REPLAY = """
/* Whether a result is as the record expects. */
static bool is_right(const record *r, int n, const real *result)
{
    if (r->expected[n] >= BAD) {
        return !is_finite(result);
    }
    return is_finite(result) && distance(*result, r->expected[n]) <= r->tolerance[n];
}
?agent
?agent/* Move to the first byte of the next packet, and return its length. */
?agentstatic size_t next_packet(const unsigned char **at)
?agent{
?agent    const unsigned char *length = *at;
?agent    *at += 3;
?agent    return (size_t)(length[0] | (uint32_t)length[1] << 8 | (uint32_t)length[2] << 16);
?agent}
?agent
?agent/* Deliver a record's packets. Returns whether what the agent sends is right. */
?agentstatic bool exchange(
?agent    ${unit}_state *state, const record *r, const real *given, const real *applied,
?agent    const unsigned char **at)
?agent{
?agent    unsigned char bytes[${UNIT}_BYTES];
?agent    ${name}_message message;
?agent    bool right = true;
?agent
?agent    for (int n = 0; n < r->arrivals; n++) {
?agent        const size_t size = next_packet(at);
?agent        (void)${unit}_unpack(state, *at, size);
?agent        *at += size;
?agent    }
?agent    if (r->sends) {
?agent        const size_t size = next_packet(at);
?agent        right = ${unit}_pack(state, given, given + OUTPUTS, applied, bytes) == size;
?agent        for (size_t n = 0u; n < sizeof bytes; n++) {
?agent            right = right && bytes[n] == (*at)[n];
?agent        }
?agent        *at += size;
?agent    }
?agent    ${unit}_message(state, given, given + OUTPUTS, applied, &message);
?agent    for (int n = INPUTS; n < RESULTS; n++) {
?agent        right = right && is_right(r, n, &message.value[n - INPUTS]);
?agent    }
?agent    return right;
?agent}

int ${unit}_self_test(${unit}_state *state)
{
?agent    const unsigned char *at = PACKET;
    for (int k = 0; k < RECORDS; k++) {
        const record *r = &RECORD[k];
        real given[${UNIT}_ROOM(GIVEN)] = {0};
        real u[${UNIT}_ROOM(INPUTS)] = {0};
        const real *setpoint = r->kind == TOLD ? given + OUTPUTS + MEASURED : NULL;
        const real *applied = r->kind == GOING_ON ? NULL : given + GIVEN - INPUTS;
        bool right = true;

        for (int n = 0; n < GIVEN; n++) {
            given[n] = r->given[n];
            if (r->given[n] >= BAD) {
                set_bits(&given[n], sizeof(real), true);
            }
        }
        if (r->kind == AT_LEVEL) {
            right = ${unit}_reset(state, NULL, NULL, NULL);
        } else if (r->kind == AT_GIVEN) {
?whole            right = ${unit}_reset(state, applied, given, NULL);
?agent            right = ${unit}_join(state, applied, given, NULL, JOINED);
        } else {
?agent            right = exchange(state, r, given, applied, &at);
            for (int n = 0; n < r->repeats; n++) {
                (void)${unit}_step(state, given, given + OUTPUTS, setpoint, applied, u);
            }
            right = right && state->flags == r->flags;
            for (int i = 0; i < INPUTS; i++) {
                right = right && is_right(r, i, &u[i]);
            }
        }
        if (!right) {
            return k + 1;
        }
    }
    return 0;
}

#ifdef ${NAME}_SELF_TEST_MAIN
int main(void)
{
    static ${unit}_state state;
    const int failed = ${unit}_self_test(&state);
    return failed < 255 ? failed : 255;
}
#endif
"""

SELF_TEST = _RECORDS + BYTES + _REPLAY

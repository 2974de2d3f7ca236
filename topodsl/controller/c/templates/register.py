"""What `Register` does, in C."""

REGISTER = """
/* ---- The memory ---- */

/* One signal in this sample. */
typedef struct {
    real value; /* Its deviation from rest, if that is known. */
    bool known;
    bool came;  /* Whether it was read or sent at all, be it bad. */
} reading;

/* Whether x is a good reading of signal s. */
static bool is_valid(int s, const real *x)
{
    return is_finite(x) && *x >= SIGNAL[s].low && *x <= SIGNAL[s].high;
}

/* Own signal s in this sample. */
static reading own_signal(
    const ${unit}_memory *memory, int s,
    const real *y, const real *measured, const real *applied)
{
    const int i = SIGNAL[s].place;
    const signal_kind kind = SIGNAL[s].kind;
    reading own = {0, true, true};

    if (kind == KIND_U) {
        const ${name}_input_state *last = &memory->input[i];
        const real u = given_or(applied, i, last->command);
        own.value = remembered(&ACTUATOR[i], last, u, memory->rest_u[i]) - memory->rest_u[i];
    } else if (kind == KIND_Y) {
        own.known = is_valid(s, &y[i]);
        own.value = own.known ? y[i] - memory->rest_y[i] : 0;
    } else if (kind == KIND_W) {
        own.known = is_valid(s, &measured[i]);
        own.value = own.known && !memory->awaited_w[i] ? measured[i] - memory->rest_w[i] : 0;
    } else if (kind == KIND_Z) {
        own.value = memory->integral[i];
    } else {
        own.value = memory->setpoint[i] - memory->rest_y[i];
    }
    own.known = own.known && is_finite(&own.value);
    return own;
}

/* Whether signal s is missing, and has been held for as long as it may be. */
static bool has_timed_out(const ${unit}_memory *memory, const reading *sample, int s)
{
    return !sample[s].known && TIMEOUT != 0u && memory->held[s] == TIMEOUT;
}

/* A past value of signal s as this step takes it.
 *
 * The whole past of a signal that has timed out fades. That of one that returns after a long gap is
 * set to the fresh value, so that the gain does not take the jump for a fast change.
 */
static real revised(const ${unit}_memory *memory, const reading *sample, int s, int slot)
{
    if (has_timed_out(memory, sample, s)) {
        return FADING * memory->past[s][slot];
    }
    return sample[s].known && memory->gap[s] > SHORT_GAP ? sample[s].value : memory->past[s][slot];
}

/* Count for how long signal s has been missing. */
static void count_missing(${unit}_memory *memory, const reading *sample, int s)
{
    memory->timed_out[s] = has_timed_out(memory, sample, s);
    if (sample[s].known) {
        memory->missed[s] = 0;
        memory->held[s] = 0u;
        memory->gap[s] = 0;
        return;
    }
    if (memory->missed[s] <= SHORT_GAP) {
        memory->missed[s]++;
    }
    if (memory->held[s] != TIMEOUT) {
        memory->held[s]++;
    }
    if (memory->timed_out[s]) {
        memory->gap[s] = SHORT_GAP + 1;
    } else if (sample[s].came && memory->gap[s] <= SHORT_GAP) {
        memory->gap[s]++;
    }
}

/* Shift one sample into the past. A signal that is missing keeps its last value.
 * What revising the past does to each input is added to its jump.
 */
static void remember(${unit}_memory *memory, const reading *sample, request *asked)
{
    for (int t = 0; t < TERMS; t++) {
        const int s = TERM[t].signal;
        const int slot = TERM[t].slot;
        const real change = revised(memory, sample, s, slot) - memory->past[s][slot];
        asked[TERM[t].input].jump += TERM[t].gain * change;
    }
    for (int s = 0; s < SIGNALS; s++) {
        for (int slot = SLOTS - 1; slot > 0; slot--) {
            memory->past[s][slot] = revised(memory, sample, s, slot - 1);
        }
        memory->past[s][0] = sample[s].known ? sample[s].value : memory->past[s][1];
        count_missing(memory, sample, s);
    }
}

/* Complete each input's request from the past, which holds this sample. */
static void apply_gain(const ${unit}_memory *memory, request *asked)
{
    real from_filter[${UNIT}_ROOM(INPUTS)] = {0};

    for (int t = 0; t < TERMS; t++) {
        const real *past = memory->past[TERM[t].signal];
        const int slot = TERM[t].slot; /* It is at most SLOTS - 2. */
        asked[TERM[t].input].linear += TERM[t].gain * past[slot];
        if (SIGNAL[TERM[t].signal].kind == KIND_Z) {
            asked[TERM[t].input].push += TERM[t].gain * (past[slot] - past[slot + 1]);
        }
    }
    add_product(MATRIX_C, C_ENTRIES, memory->integral, from_filter);
    for (int i = 0; i < INPUTS; i++) {
        asked[i].rest = memory->rest_u[i];
        asked[i].linear += memory->rest_u[i];
        asked[i].from_filter = from_filter[i];
        for (int n = 0; n < ACTUATOR[i].sensors; n++) {
            asked[i].blind = asked[i].blind || memory->timed_out[ACTUATOR[i].first_sensor + n];
        }
    }
}

/* Take the set point, and update the integrators and the filters. A bad reading adds no error. */
static void advance_states(
    ${unit}_memory *memory, const reading *sample, const real *y, const real *setpoint)
{
    real s[${UNIT}_ROOM(OUTPUTS + INPUTS)] = {0};
    real z[${UNIT}_ROOM(STATES)] = {0};

    for (int i = 0; i < OUTPUTS; i++) {
        memory->setpoint[i] = given_or(setpoint, i, memory->setpoint[i]);
        s[i] = sample[INPUTS + i].known ? y[i] - memory->setpoint[i] : 0;
    }
    for (int i = 0; i < INPUTS; i++) {
        s[OUTPUTS + i] = memory->input[i].v - memory->rest_u[i];
    }
    add_product(MATRIX_A, A_ENTRIES, memory->integral, z);
    add_product(MATRIX_B, B_ENTRIES, s, z);
    for (int n = 0; n < STATES; n++) {
        memory->integral[n] = z[n];
    }
}
"""

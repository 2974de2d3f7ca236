"""What `Inbox` and `wire` do, in C. Only an agent has this part."""

_INBOX = """
/* ---- Messages ---- */

/* The age of a link's last message stops here, so that steps may wrap around. */
static const uint32_t OLDEST = 0x40000000u;

/* Keep a message from the sender of link k, unless it is too early or is of no more use. */
static bool keep(${unit}_state *state, int k, const ${name}_message *message, uint32_t start)
{
    ${unit}_link *link = &state->link[k];
    const uint32_t due = state->steps - LINK[k].delay;
    uint32_t wait = message->step - due; /* For a late message, this wraps around. */

    if (wait > LINK[k].delay + MOST_EARLY) { /* Any less is below INBOX. */
        const uint32_t age = due - message->step;
        if (age >= link->last_age || (link->arrived[0] && age > due - link->inbox[0].step)) {
            return false;
        }
        wait = 0u;
    }
    link->inbox[wait] = *message;
    link->start[wait] = start;
    link->arrived[wait] = true;
    return true;
}

/* Note that a link's first message is used. Returns whether the sender's signals start afresh. */
static bool use_first(${unit}_link *link, uint32_t due)
{
    const uint32_t age = due - link->inbox[0].step;
    const uint32_t lost = link->last_age - age - 1u;
    const uint32_t longest_gap = link->run >= SOUND_RUN ? (uint32_t)SHORT_GAP : LONG_GAP;
    const bool afresh = lost > longest_gap || link->start[0] != link->last_start;

    if (lost > 0u) {
        link->run = 1u;
    } else if (link->run < SOUND_RUN) {
        link->run++;
    }
    link->late = age > 0u;
    link->last_start = link->start[0];
    link->last_age = age + 1u;
    link->quiet = 0u;
    return afresh;
}

/* Move the message that is due on link k into the sample, and let the others age by a step. */
static void take_first(${unit}_state *state, int k, ${unit}_memory *next, reading *sample)
{
    ${unit}_link *link = &state->link[k];
    const bool arrived = link->arrived[0];
    const bool at_rest = !arrived && link->quiet > 0u;
    bool afresh = false;

    link->late = false;
    if (arrived) {
        afresh = use_first(link, state->steps - LINK[k].delay);
    } else if (at_rest) {
        link->quiet--;
    } else if (link->last_age < OLDEST) {
        link->last_age++;
    }
    link->down = !arrived && !at_rest;
    for (int n = 0; n < LINK[k].count; n++) {
        const int s = LINK[k].first + n;
        const bool good = arrived && is_finite(&link->inbox[0].value[n]);
        sample[s].value = good ? link->inbox[0].value[n] : 0;
        sample[s].known = good || at_rest;
        sample[s].came = arrived || at_rest;
        link->down = link->down || !sample[s].known;
        if (afresh) {
            next->gap[s] = SHORT_GAP + 1;
        }
    }
    for (int n = 1; n < INBOX; n++) {
        link->inbox[n - 1] = link->inbox[n];
        link->start[n - 1] = link->start[n];
        link->arrived[n - 1] = link->arrived[n];
    }
    link->arrived[INBOX - 1] = false;
}

/* Move the messages that are due into the sample. Returns the flags of the links. */
static unsigned take_messages(${unit}_state *state, ${unit}_memory *next, reading *sample)
{
    unsigned flags = 0u;
    for (int k = 0; k < LINKS; k++) {
        take_first(state, k, next, sample);
        flags |= state->link[k].down ? ${NAME}_LINK_DOWN : 0u;
        flags |= state->link[k].late ? ${NAME}_LATE : 0u;
    }
    state->steps++;
    return flags;
}

void ${unit}_message(
    const ${unit}_state *state, const real *y, const real *measured,
    const real *applied, ${name}_message *message)
{
    set_bits(message, sizeof *message, false);
    message->export_id = ${NAME}_EXPORT;
    message->sender = AGENT;
    message->step = state->steps;
    for (int s = 0; s < OWN_COUNT; s++) {
        const reading own = own_signal(&state->memory, s, y, measured, applied);
        message->value[s] = own.value;
        if (!own.known) {
            set_bits(&message->value[s], sizeof(real), true);
        }
    }
}

bool ${unit}_receive(${unit}_state *state, const ${name}_message *message)
{
    for (int k = 0; k < LINKS; k++) {
        if (message->export_id == ${NAME}_EXPORT && message->sender == LINK[k].sender) {
            return keep(state, k, message, 0u);
        }
    }
    return false;
}
"""

_NUMBERS_AS_BYTES = """
/* ---- Messages as bytes ---- */

enum { VERSION = $version, WIDTH = $width, HEAD = 16, TAIL = 4 };

static void put_whole(unsigned char *bytes, int count, uint32_t number)
{
    for (int n = 0; n < count; n++) {
        bytes[n] = (unsigned char)((number >> (8 * n)) & 0xFFu);
    }
}

static uint32_t get_whole(const unsigned char *bytes, int count)
{
    uint32_t number = 0u;
    for (int n = 0; n < count; n++) {
        number |= (uint32_t)(bytes[n] & 0xFFu) << (8 * n);
    }
    return number;
}

static uint32_t checksum(const unsigned char *bytes, size_t size)
{
    uint32_t sum = 0xFFFFFFFFu;
    for (size_t n = 0u; n < size; n++) {
        sum ^= bytes[n] & 0xFFu;
        for (int bit = 0; bit < 8; bit++) {
            sum = (sum & 1u) != 0u ? (sum >> 1) ^ 0xEDB88320u : sum >> 1;
        }
    }
    return ~sum;
}

/* Write a value, or NaN if it is not known. */
static void put_value(unsigned char *bytes, const real *value, bool known)
{
    uint${bits}_t bits = $nan_bits;
    if (known) {
        copy_bits(&bits, value, sizeof bits);
    }
    for (int n = 0; n < WIDTH; n++) {
        bytes[n] = (unsigned char)((bits >> (8 * n)) & 0xFFu);
    }
}
"""

_READ_VALUE = {
    "double": """
/* Read a value of 4 or 8 bytes. */
static void get_value(const unsigned char *bytes, size_t width, real *value)
{
    const uint32_t low = get_whole(bytes, 4);
    if (width == 8u) {
        const uint64_t bits = (uint64_t)get_whole(bytes + 4, 4) << 32 | low;
        copy_bits(value, &bits, sizeof bits);
    } else if ((low & 0x7F800000u) == 0x7F800000u) {
        set_bits(value, sizeof *value, true);
    } else {
        float narrow;
        copy_bits(&narrow, &low, sizeof low);
        *value = (real)narrow;
    }
}
""",
    "float": """
/* The bits of the float nearest to a value of 8 bytes. The target may have no type for that. */
static uint32_t narrowed(uint32_t high, uint32_t low)
{
    const uint32_t sign = high & 0x80000000u;
    const uint32_t exponent = (high >> 20) & 0x7FFu;
    const uint32_t bias = 1023u - 127u;
    uint32_t bits;

    if (exponent <= bias) {
        return sign; /* It is too small for a float. */
    }
    if (exponent >= bias + 255u) {
        return 0x7FC00000u; /* It is too large, or is not finite, so it is a bad value. */
    }
    bits = (exponent - bias) << 23 | (high & 0xFFFFFu) << 3 | low >> 29;
    return sign | (bits + ((low >> 28) & 1u));
}

/* Read a value of 4 or 8 bytes. */
static void get_value(const unsigned char *bytes, size_t width, real *value)
{
    const uint32_t low = get_whole(bytes, 4);
    const uint32_t bits = width == 8u ? narrowed(get_whole(bytes + 4, 4), low) : low;
    copy_bits(value, &bits, sizeof bits);
}
""",
}

_PACKETS = """
size_t ${unit}_pack(
    const ${unit}_state *state, const real *y, const real *measured,
    const real *applied, unsigned char *bytes)
{
    const size_t body = ${UNIT}_BYTES - TAIL;
    unsigned char *as_read = bytes + HEAD + OWN_COUNT * WIDTH;

    bytes[0] = VERSION;
    bytes[1] = WIDTH;
    put_whole(bytes + 2, 2, AGENT);
    put_whole(bytes + 4, 4, ${NAME}_DESIGN);
    put_whole(bytes + 8, 4, state->steps);
    put_whole(bytes + 12, 4, state->start);
    for (int s = 0; s < OWN_COUNT; s++) {
        const reading own = own_signal(&state->memory, s, y, measured, applied);
        put_value(bytes + HEAD + s * WIDTH, &own.value, own.known);
    }
    for (int i = 0; i < OUTPUTS; i++) {
        put_value(as_read + i * WIDTH, &y[i], is_valid(INPUTS + i, &y[i]));
    }
    for (int i = 0; i < MEASURED; i++) {
        const bool good = is_valid(INPUTS + OUTPUTS + i, &measured[i]);
        put_value(as_read + (OUTPUTS + i) * WIDTH, &measured[i], good);
    }
    put_whole(bytes + body, TAIL, checksum(bytes, body));
    return ${UNIT}_BYTES;
}

/* Keep a packet whose head says that it is from the sender of link k, if the rest is sound. */
static bool keep_packet(${unit}_state *state, int k, const unsigned char *bytes, size_t size)
{
    const size_t width = bytes[1];
    const size_t body = HEAD + width * (size_t)(LINK[k].count + LINK[k].readings);
    const unsigned char *as_read;
    ${name}_message message;

    if (size != body + TAIL || get_whole(bytes + body, TAIL) != checksum(bytes, body)) {
        return false;
    }
    as_read = bytes + HEAD + width * (size_t)LINK[k].count;
    set_bits(&message, sizeof message, false);
    message.export_id = ${NAME}_EXPORT;
    message.sender = LINK[k].sender;
    message.step = get_whole(bytes + 8, 4);
    for (int n = 0; n < LINK[k].count; n++) {
        const int s = LINK[k].first + n;
        get_value(bytes + HEAD + width * (size_t)n, width, &message.value[n]);
        if (SIGNAL[s].kind == KIND_Y || SIGNAL[s].kind == KIND_W) {
            real value;
            get_value(as_read, width, &value);
            as_read += width;
            if (is_finite(&value) && !is_valid(s, &value)) {
                return false;
            }
        }
    }
    return keep(state, k, &message, get_whole(bytes + 12, 4));
}

bool ${unit}_unpack(${unit}_state *state, const unsigned char *bytes, size_t size)
{
    if (size < HEAD || bytes[0] != VERSION || (bytes[1] != 4u && bytes[1] != 8u) ||
        get_whole(bytes + 4, 4) != ${NAME}_DESIGN) {
        return false;
    }
    for (int k = 0; k < LINKS; k++) {
        if (get_whole(bytes + 2, 2) == LINK[k].sender) {
            return keep_packet(state, k, bytes, size);
        }
    }
    return false;
}
"""

LINKS = {real: _INBOX + _NUMBERS_AS_BYTES + text + _PACKETS for real, text in _READ_VALUE.items()}
"""The text for each C type of number."""

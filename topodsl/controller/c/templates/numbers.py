"""Bits, NaN and small arithmetic in C. `BYTES` is for the self-test too."""

BYTES = """
/* Set every byte of an object. With all bits clear a number is 0, and with all set it is NaN. */
static void set_bits(void *object, size_t size, bool set)
{
    unsigned char *bytes = (unsigned char *)object;
    for (size_t n = 0u; n < size; n++) {
        bytes[n] = (unsigned char)(set ? ~0u : 0u);
    }
}

/* Copy bytes in a way that a compiler cannot see through. */
static void copy_bits(void *to, const void *from, size_t size)
{
    const volatile unsigned char *bytes = (const volatile unsigned char *)from;
    for (size_t n = 0u; n < size; n++) {
        ((unsigned char *)to)[n] = bytes[n];
    }
}

/* It tests the bits, since a compiler that is told of no NaN drops every comparison with one. */
static bool is_finite(const real *x)
{
    const uint${bits}_t exponent = $exponent_bits;
    uint${bits}_t bits;
    copy_bits(&bits, x, sizeof bits);
    return (bits & exponent) != exponent;
}

static real distance(real a, real b)
{
    return a > b ? a - b : b - a;
}
"""

NUMBERS = (
    "\n/* ---- Numbers ---- */\n"
    + BYTES
    + """
/* Whether an optional array is either left out or finite throughout. */
static bool all_finite(const real *values, int count)
{
    bool finite = true;
    for (int i = 0; values != NULL && i < count; i++) {
        finite = finite && is_finite(&values[i]);
    }
    return finite;
}

/* Entry i of an optional array, or the fallback if it is left out or not finite. */
static real given_or(const real *values, int i, real fallback)
{
    return values != NULL && is_finite(&values[i]) ? values[i] : fallback;
}

static real clip(real x, real low, real high)
{
    return x < low ? low : (x > high ? high : x);
}

/* Add to sum the product of a matrix, given by its entries, and x. */
static void add_product(const entry *matrix, int entries, const real *x, real *sum)
{
    for (int n = 0; n < entries; n++) {
        sum[matrix[n].row] += matrix[n].value * x[matrix[n].column];
    }
}
"""
)

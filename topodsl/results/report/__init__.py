"""The HTML page that `Design.write_report` writes for a design review.

Start with `page`, which puts the sections in order. `analysis` works out all the figures first, and
these modules turn them into sections:

- `summary`: the verdict, the main figures, and what needs attention;
- `description`: the links, what is promised and assumed, and the data;
- `robustness`: margins, damping and outages at each operating point;
- `responses`: the responses against frequency and time.

The page is built as a tree of elements, by `markup`, so that no text can become markup. `pictures`
adds matplotlib's drawings to that tree as SVG, and `style` is the style sheet.
"""
